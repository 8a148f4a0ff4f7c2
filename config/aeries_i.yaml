# Aeva Aeries I on a road vehicle. The defaults are made for it; this file is a start for your own.
/**:
  ros__parameters:
    min_range: 3.0
    max_range: 100.0
    use_doppler: true
    point_noise: 0.02
