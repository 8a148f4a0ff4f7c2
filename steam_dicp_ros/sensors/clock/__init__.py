"""When each point was measured: the convention of point times, and each lidar's clock."""
