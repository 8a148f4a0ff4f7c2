"""The pose graph of a map: the odometry between submaps, loops and gravity."""
