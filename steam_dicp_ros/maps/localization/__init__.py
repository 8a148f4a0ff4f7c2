"""Finding the pose in a saved map, and keeping it."""
