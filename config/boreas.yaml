# Boreas, the car of the paper's sequences 04-07, with the mount that its authors used.
/**:
  ros__parameters:
    base_frame: base_link
    sensor_mount: [0.835, 0.39, -0.103, 0.0, 0.0, 0.0]
    min_range: 5.0
