# For localization.launch.py under Nav2, in place of AMCL and the map server. See docs/navigation.md.
/**:
  ros__parameters:
    base_frame: base_link
    prediction_rate: 50.0  # Nav2 asks TF for the pose now, and a scan's is up to 0.1 s old
    predict_tf: true

steam_dicp_localizer:
  ros__parameters:
    grid_topic: map
    grid_resolution: 0.1
    grid_band: [0.25, 2.0]  # from what the vehicle rolls over, up to its height
