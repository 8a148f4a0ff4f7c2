"""The IMU's bias states in the window: where each starts, how uncertain it is at first, and how it wanders."""

import numpy as np

# The gyroscope's offset, its gain row by row, and the lag of the stamps. The accelerometer's offset. Gravity's reaction
# in the map's frame as it was at the start, and what has been added to it since, as the map has tilted.
RATE_OFFSET, GAIN, LAG, FORCE_OFFSET, GRAVITY, TILT, BIAS_SIZE = 0, 3, 12, 13, 16, 19, 22
STANDARD_GRAVITY = 9.81  # m/s^2
LONGEST_LAG = 0.03  # s; more is a fault

_COUNTS = np.diff([RATE_OFFSET, GAIN, LAG, FORCE_OFFSET, GRAVITY, TILT, BIAS_SIZE])
# In rad/s, a share, s and m/s^2: those of a cheap sensor that was never calibrated.
DEVIATIONS = np.repeat([0.03, 0.005, 0.005, 0.06, 100.0, 1e-4], _COUNTS)
WANDER = np.repeat([3e-5, 1e-5, 1e-5, 5e-4, 0.0, 3e-3], _COUNTS)  # the same per sqrt(s)
