"""The vehicle's lidars: each one's own front end and clock, and the order in which their scans join the window."""
