"""The odometry node: its inputs, its estimator thread and its outputs."""
