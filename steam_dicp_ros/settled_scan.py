"""What the odometry hands on to mapping and localisation."""

from dataclasses import dataclass

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array

# Step covariances, in m^2 and rad^2, of a pose that no measurement ties to the one before.
AFTER_LOST_TRACK = np.diag(np.repeat([10.0, 0.5], 3) ** 2)
FIRST_POSE = np.diag(np.repeat([1e3, np.pi], 3) ** 2)  # also after a reset, or a jump back in time


@dataclass(frozen=True, eq=False)
class SettledScan:
    """A scan with its smoothed pose."""

    stamp_ns: int  # the scan's end
    pose: Array  # T_odom_base
    points: Array  # (N, 3) in the base frame: thinned, undistorted, and without those that Doppler shows to move
    step_covariance: Array  # of the step from the scan before: position, then rotation, in the base frame
    up: Array | None = None  # against gravity, in the odometry frame, if an accelerometer is in use
    viewpoints: Array | None = None  # (N, 3) in the base frame: where each point's lidar was. None: at the base

    @property
    def is_first(self) -> bool:
        """Whether the odometry began here, so that its frame has nothing to do with that of earlier scans."""
        return bool(self.step_covariance[0, 0] >= FIRST_POSE[0, 0])

    @property
    def is_linked(self) -> bool:
        """Whether the odometry held its track since the scan before."""
        return bool(self.step_covariance[0, 0] < AFTER_LOST_TRACK[0, 0])
