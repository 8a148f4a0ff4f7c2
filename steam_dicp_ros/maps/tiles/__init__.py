"""Clouds of any size, cut into squares: a map from the cloud of another tool, and the cloud of a map."""
