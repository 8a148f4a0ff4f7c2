"""The sensors beside the lidar, as ROS messages and text files hold them."""
