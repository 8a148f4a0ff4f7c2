# For small on-board computers: fewer points and states, for some more drift.
/**:
  ros__parameters:
    max_returns: 7000
    max_keypoints: 600
    states_per_scan: 1
    window_size: 3
    convergence: 0.02
