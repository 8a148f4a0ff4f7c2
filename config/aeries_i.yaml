# Aeva Aeries I on a road vehicle. The defaults are made for it; this file is a start for your own.
/**:
  ros__parameters:
    min_range: 0.0  # follows the scene; set it if the lidar sees its vehicle
    max_range: 150.0
    use_doppler: true
    point_noise: 0.02
