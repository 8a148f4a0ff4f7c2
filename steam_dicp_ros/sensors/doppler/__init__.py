"""Radial velocities: the static world among them, their errors, their factor and their check."""
