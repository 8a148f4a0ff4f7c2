"""The nodes that take the odometry's output, to make a map or to find the pose in one."""
