"""GNSS: placing poses and maps on the earth."""
