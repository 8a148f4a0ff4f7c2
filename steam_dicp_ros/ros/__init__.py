"""The ROS 2 side. Nothing outside this package imports ROS."""

NO_RCLPY = "rclpy is not installed: source a ROS 2, or install this package with its extra, as in pip install '.[ros]'"
