"""A small FMCW lidar simulator."""
