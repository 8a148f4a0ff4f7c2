"""Maps that outlast the local one. The odometry does not import them."""
