"""Wheel odometry: the speed, the yaw rate, and that a wheeled base hardly slips."""
