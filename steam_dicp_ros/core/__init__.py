"""What knows no sensor: compiling, SE(3), the Gaussian-process trajectory, and the window that solves for it."""
