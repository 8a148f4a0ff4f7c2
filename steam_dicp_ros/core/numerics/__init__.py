"""SE(3), elimination and hashing: the mathematics that knows nothing of lidars."""
