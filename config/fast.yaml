# For small on-board computers: fewer points and steps, for some more drift.
/**:
  ros__parameters:
    max_points: 20000
    max_returns: 6000
    max_keypoints: 1000
    thin_map: true
    window_size: 3
    spans_per_scan: 4
    convergence: 0.02
