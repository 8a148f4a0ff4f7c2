# For small on-board computers: fewer points and steps, for some more drift.
/**:
  ros__parameters:
    max_returns: 10000
    max_keypoints: 800
    window_size: 3
    convergence: 0.02
