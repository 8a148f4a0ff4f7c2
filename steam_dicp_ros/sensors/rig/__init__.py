"""The lidars: from each one's scans to frames, and which of those give a pose."""
