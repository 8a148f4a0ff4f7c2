"""Closing loops, saved maps, and poses in them. The odometry imports nothing from here."""
