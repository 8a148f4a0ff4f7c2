"""What the odometry reports for a scan."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array


class TrackingState(str, Enum):
    STARTING = "starting"  # the first scan, which has no map to match
    TRACKING = "tracking"
    RECOVERING = "recovering"  # the first scan after a gap, a blackout or a lost track
    DEGRADED = "degraded"  # nothing observes some motion, or the solve did not converge
    COASTING = "coasting"  # an unusable scan or a failed solve: the last motion is extrapolated
    LOST = "lost"  # the scan contradicts the map: Doppler and the last motion carry the estimate

    @property
    def is_fault(self) -> bool:
        return self not in (TrackingState.STARTING, TrackingState.TRACKING)


class DopplerState(str, Enum):
    VERIFIED = "verified"  # in use, and geometry agrees with it
    UNVERIFIED = "unverified"  # in use; geometry has not been able to test it yet
    DISABLED = "disabled"
    ABSENT = "absent"  # the scan has none, or too few returns agree on a velocity
    FLIPPED = "flipped"
    COMPENSATED = "compensated"
    MISSCALED = "misscaled"
    DISPLACED = "displaced"  # the rays do not start at the cloud's origin

    @property
    def is_rejection(self) -> bool:
        """Whether geometry contradicts the field, so that it is left out."""
        return self in ("flipped", "compensated", "misscaled", "displaced")


class ImuState(str, Enum):
    VERIFIED = "verified"  # in use, and geometry agrees with it
    UNVERIFIED = "unverified"  # in use; there has been too little rotation, or too little geometry, to test it
    DISABLED = "disabled"
    TESTING = "testing"  # it spoilt the start, and is compared with geometry before it is used again
    ABSENT = "absent"  # no samples, a gap in them, or readings that do not change
    LATE = "late"  # its samples come too late, or their stamps are offset from the lidar's
    SATURATED = "saturated"
    MISSCALED = "misscaled"  # as when it reads in degrees
    MISALIGNED = "misaligned"  # its axes are not where its mount says
    INCONSISTENT = "inconsistent"  # geometry contradicts it in some other way

    @property
    def is_used(self) -> bool:
        return self in (ImuState.VERIFIED, ImuState.UNVERIFIED)

    @property
    def is_fault(self) -> bool:
        return not self.is_used and self not in (ImuState.DISABLED, ImuState.TESTING)


class WheelState(str, Enum):
    VERIFIED = "verified"  # in use, and the lidar agrees with them
    UNVERIFIED = "unverified"  # in use; the lidar has not seen enough motion to test them
    SLIPPING = "slipping"  # they spin or lock at present, and count for almost nothing
    DISABLED = "disabled"
    TESTING = "testing"  # they spoilt the start, and are compared with the lidar before they are used again
    ABSENT = "absent"  # no samples cover the scan
    MISSCALED = "misscaled"  # as when they read in km/h
    UNSIGNED = "unsigned"  # they read positive in reverse
    STUCK = "stuck"
    INCONSISTENT = "inconsistent"  # the lidar contradicts them in some other way

    @property
    def is_used(self) -> bool:
        return self in (WheelState.VERIFIED, WheelState.UNVERIFIED, WheelState.SLIPPING)

    @property
    def is_fault(self) -> bool:
        return not self.is_used and self not in (WheelState.DISABLED, WheelState.TESTING)


class LidarState(str, Enum):
    ACTIVE = "active"
    TESTING = "testing"  # its mount is compared with the trajectory and the map before its first use
    LATE = "late"  # its scans come after the pose that they belong to; they still refine the window
    SILENT = "silent"
    COVERED = "covered"  # its scans have almost no usable points
    MISALIGNED = "misaligned"  # it is not where its mount says, and is left out

    @property
    def is_fault(self) -> bool:
        return self not in (LidarState.ACTIVE, LidarState.TESTING)


@dataclass(frozen=True)
class LidarHealth:
    name: str
    state: LidarState
    doppler: DopplerState
    message: str = ""  # what is wrong, if anything


@dataclass(frozen=True, eq=False)
class Health:
    state: TrackingState
    doppler: DopplerState
    message: str = ""  # what is wrong, if anything
    keypoints: int = 0
    inliers: int = 0
    iterations: int = 0
    doppler_noise: float = 0.0  # m/s, measured on this scan
    unconstrained: Array = field(default_factory=lambda: np.empty((0, 6)))  # unit twists in the base frame
    standstill: bool = False
    restarted: bool = False  # time jumped back, so this pose is the origin again
    stamp_in_doubt: bool = False  # the stamp jumped and no scan has agreed with it yet; the pose is extrapolated
    imu: ImuState = ImuState.DISABLED
    lidars: tuple[LidarHealth, ...] = ()  # with several lidars, one for each
    wheels: WheelState = WheelState.DISABLED

    @property
    def doppler_used(self) -> bool:
        return self.doppler in (DopplerState.VERIFIED, DopplerState.UNVERIFIED)


@dataclass(frozen=True, eq=False)
class Estimate:
    stamp_ns: int  # the scan's end
    pose: Array  # T_odom_base, 4 x 4
    twist: Array  # linear (m/s), then angular (rad/s), in the base frame
    pose_covariance: Array  # relative to the local map: position, then rotation about the odometry frame's axes
    twist_covariance: Array
    health: Health
