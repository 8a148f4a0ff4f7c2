# For localization.launch.py under Autoware, in place of its NDT. See docs/navigation.md.
# Its filter publishes map to base_link, so neither node may publish a transform.
/**:
  ros__parameters:
    base_frame: base_link  # the filter takes a twist in no other frame
    publish_tf: false

steam_dicp_localizer:
  ros__parameters:
    publish_tf: false
