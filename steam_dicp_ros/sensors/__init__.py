"""A folder for each kind of measurement, for their clock and for the rig, and what they all share."""
