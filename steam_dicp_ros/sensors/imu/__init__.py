"""The IMU: its samples, its factor, its calibration and its check."""
