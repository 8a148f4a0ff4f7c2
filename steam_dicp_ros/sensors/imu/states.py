"""The IMU's bias states in the window: where each starts, how uncertain it is at first, and how it wanders."""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array

# The gyroscope's offset, its gain row by row, the lag of the stamps, and the error of the IMU's position. The
# accelerometer's offset. Gravity's reaction in the map's frame as it was at the start, and what has been added to it
# since, as the map has tilted.
RATE_OFFSET, GAIN, LAG, ARM, FORCE_OFFSET, GRAVITY, TILT, BIAS_SIZE = 0, 3, 12, 13, 16, 19, 22, 25
STANDARD_GRAVITY = 9.81  # m/s^2
OUTLIER = 5.0  # deviations: the scale of Cauchy's weight on the readings
LONGEST_LAG = 0.03  # s; a longer one is taken out of the stamps

_COUNTS = np.diff([RATE_OFFSET, GAIN, LAG, ARM, FORCE_OFFSET, GRAVITY, TILT, BIAS_SIZE])
# In rad/s, a share, s, m and m/s^2: those of a cheap sensor that was never calibrated, on a mount that is exact.
DEVIATIONS = np.repeat([0.03, 0.005, 0.005, 1e-4, 0.06, 100.0, 1e-4], _COUNTS)
WANDER = np.repeat([3e-5, 1e-5, 1e-5, 0.0, 5e-4, 0.0, 3e-3], _COUNTS)  # the same per sqrt(s)

# The gain's antisymmetric part is a turn of the whole IMU. These lead from corrections of its position, axes and
# stamps to the states, and back.
FROM_MOUNT = np.zeros((BIAS_SIZE, 7))
FROM_MOUNT[ARM:FORCE_OFFSET, :3], FROM_MOUNT[LAG, 6] = np.eye(3), -1.0
FROM_MOUNT[GAIN:LAG, 3:6] = np.cross(np.eye(3)[:, None], np.eye(3)).reshape(3, 9).T
TO_MOUNT = np.linalg.pinv(FROM_MOUNT)


def lag_of(bias: Array) -> float:
    return min(max(float(bias[LAG]), -LONGEST_LAG), LONGEST_LAG)
