"""The Gaussian process: knots, the motion model and interpolation."""
