# Lidars without Doppler, such as Velodyne, Ouster and Hesai: STEAM-ICP.
/**:
  ros__parameters:
    use_doppler: false
