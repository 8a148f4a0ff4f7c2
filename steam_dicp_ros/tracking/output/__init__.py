"""From the lidar's state to what users get: the base's estimate, predictions, points and log lines."""
