# The car of the paper's sequences 00-03, with the mount that its authors used.
/**:
  ros__parameters:
    base_frame: base_link
    sensor_mount: [1.42, 0.24, 1.37, 0.0, 0.0, 0.0]
    min_range: 5.0
