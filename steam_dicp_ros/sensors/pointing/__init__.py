"""The error in elevation that all of a lidar's beams share, and finding it while driving."""
