"""What a submap says of the space around it: the ground, what was seen to be empty, and the grid for a planner."""
