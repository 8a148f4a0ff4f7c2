# For a path that matters more than the time it takes. Making a map starts from this.
/**:
  ros__parameters:
    max_points: 0
    max_returns: 25000
    thin_map: false
