"""A further lidar's mount and clock offset, as seven states of the window.

Its mount is the given one times exp of the first six. The last is added to its stamps. Its Doppler informs them with
every scan, and its planes now and then, where they meet what the first lidar has mapped.

At full weight, its points would bend the trajectory until any mount fitted. So they weigh little while the mount
follows the estimate. It *settles* when the given one is confirmed, or after a long drive, and is then held for as long
as the estimate agrees with it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import ad, adjoint, inverse, retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.solver.segment import Factor
from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.core.trajectory.knots import mean_motion, reach_of
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.doppler.factor import DopplerFactor
from steam_dicp_ros.sensors.frame import LIGHT_COUNT, ClockOffset, Frame
from steam_dicp_ros.sensors.measurement import BiasPrior, Measurement, ScanContext
from steam_dicp_ros.sensors.mount_estimate import MountEstimate
from steam_dicp_ros.sensors.rig.arrivals import PLACED_DOUBT

TURN, TIME = slice(3, 6), 6
# In m, rad and s: of a tape measure and of two drivers; their wander per sqrt(s); errors that last, such as drift.
_DEVIATIONS, _WANDER, _FLOOR = np.repeat(
    [[0.12, math.radians(3.0), 0.02], [5e-4, math.radians(0.002), 1e-4], [0.01, math.radians(0.03), 8e-4]], [3, 3, 1], 1
)
_KNOWN_TURN = math.radians(0.08)  # the deviation with which a given mount can be confirmed
KNOWN_TIME = 0.03  # s; with a larger deviation, a turn that comes early or late would pass for a wrong place
_AGREEING_MISFIT = 14.0  # the squared deviations of six values; twice as much ends the agreement
_SETTLING_TIME, _WEIGHT_TIME = 60.0, 6.0  # s of driving; the weight then grows slowly, so that no pose jumps
_NEEDED_COUNT = 0.9  # of a return, for a keypoint that is still light but has to fix what the first lidar cannot
_STALE_DISTANCE, _STALE_TIME = 0.15, 5.0  # m, by which its points have moved; s of driving
_MOTION_SCANS = 3  # over which the motion in the Jacobian is averaged
_LEAST_TURN_RATE = 0.15  # rad/s; less is mostly noise and vibration, which must not pass for excitation
_LEAST_SPEED = 4.0  # m/s; slower, the bias of its Doppler mimics a turn of degrees
_UNSETTLED_DOPPLER = 0.3  # m/s, along the way: the speed is left to the first lidar until then
_NONLINEAR_SHARE = 0.3  # of a correction may be wrong, since it is found by a linear model


class MountFactor(Factor):
    """e = jacobian (states - assumed) - step: the planes have moved a scan by `step`."""

    def __init__(self, jacobian: Array, assumed: Array, step: Array, information: Array, bias_slice: slice) -> None:
        self._hessian, self._gradient = jacobian.T @ information @ jacobian, -jacobian.T @ information @ step
        self._assumed, self.bias_slice = assumed, bias_slice

    def add_to(self, system: Array, curve: Curve, bias: Array, prediction_sigma: float) -> None:
        system[-len(bias) :, -len(bias) - 1 : -1] += self._hessian
        system[-len(bias) :, -1] += self._gradient + self._hessian @ (bias - self._assumed)


class LidarMount(Measurement):
    def __init__(self, config: Config, lidar: int = 1) -> None:
        super().__init__(config)
        self.lidar, self.covariance = lidar, np.diag(_DEVIATIONS**2)
        self._given: Array | None = None
        self._offset, self._times_moved = ClockOffset(), 0
        self._states = self._origin = self._applied = np.zeros(7)  # corrections count from the second
        self._widening = np.zeros(7)  # the variances that the states gain with the next scan
        self._pending: MountFactor | None = None
        self._held = np.zeros(6)  # the correction at which the mount may settle
        self.agrees, self._is_known, self._is_frozen = True, False, False  # the first: the estimate, with that
        self._mapped_with: Array | None = None
        self._learning_for = self._settled_for = self._stale_for = 0.0  # s of driving

    @classmethod
    def create(cls, config: Config) -> Sequence[Measurement]:
        return [cls(config, lidar) for lidar in range(1, len(config.lidars))] if config.calibrate else []

    @property
    def is_settled(self) -> bool:
        return self.agrees and self._is_known and self._stale_for <= 0.0

    @property
    def found_ns(self) -> int:
        return 1000 * round(1e6 * self._applied[TIME])

    def placed(self, frame: Frame, is_primary: bool, is_needed: bool) -> Frame:
        """A frame from the rig, with the mount and the time of the estimate. A primary scan must keep its time.

        While its points are needed, they weigh enough to bend the trajectory, so the mount stays as it is.
        """
        self._is_frozen = is_needed and (self.agrees or self._mapped_with is not None or self._is_frozen)
        assert frame.own is not None and frame.mount is not None
        if frame.offset.given_ns != self._offset.given_ns:
            self._begin_at(np.append(self._applied[:6], 0.0))
        if frame.offset[:2] != self._offset[:2]:
            self._widen(np.append(np.zeros(6), frame.offset.doubt))
        self._given, self._offset, mount = frame.mount, frame.offset, retract(frame.mount, self._applied[:6])
        map_points, keypoints = frame.own.map_points.moved(mount), frame.own.keypoints.moved(mount)
        if not is_primary:
            frame = frame.with_offset(frame.offset._replace(found_ns=self.found_ns))
            if (progress := self._settled_for / _WEIGHT_TIME) < 1.0:
                keypoints = keypoints.counting_for(
                    max(LIGHT_COUNT ** (1.0 - 1.5 * progress), is_needed * _NEEDED_COUNT)
                )
        states = self._origin + self._applied
        return replace(frame, map_points=map_points, keypoints=keypoints, mount=mount, mount_states=states)

    def couple(self, doppler: DopplerFactor, frame: Frame, curves: Sequence[Curve], is_spare: bool) -> None:
        """Let the factor of one of its scans inform the mount. It `is_spare` if the first lidar has Doppler too."""
        assert frame.mount is not None and frame.mount_states is not None
        first, last = curves[-_MOTION_SCANS:][0], curves[-1]
        motion = mean_motion(*first.knots, *last.knots, seconds_between(first.timeline.start_ns, last.timeline.end_ns))
        turn_rate, knows_time = math.hypot(*motion[3:6]), self.covariance[TIME, TIME] < KNOWN_TIME**2
        ignored_rate = min(turn_rate, _LEAST_TURN_RATE) if knows_time else turn_rate
        motion[3:6] *= 1.0 - ignored_rate / max(turn_rate, 1e-9)
        speed = math.hypot(*motion[:3])
        motion[:3] *= speed > _LEAST_SPEED
        jacobian, covariance = ad(adjoint(inverse(frame.mount)) @ motion[:6])[:3], self.covariance
        doubt = _NONLINEAR_SHARE**2 * ((jacobian @ covariance[:6, :6]) * jacobian).sum(axis=1)
        doubt += ignored_rate**2 * covariance.diagonal()[:3].max() + motion[6:] @ motion[6:] * covariance[TIME, TIME]
        doubt += (speed <= _LEAST_SPEED) * speed**2 * covariance.diagonal()[TURN].max()
        if is_spare and self._mapped_with is not None and not self._is_frozen:  # its bias is no better than its mount
            ahead = (motion[:3] @ frame.mount[:3, :3]) ** 2 / max(speed, _LEAST_SPEED) ** 2
            doubt += ahead * _UNSETTLED_DOPPLER**2 * max(1.0 - self._settled_for / _WEIGHT_TIME, 0.0)
        states = slice(self.bias_slice.start, self.bias_slice.start + TIME)
        doppler.depend_on(states, jacobian, frame.mount_states[:TIME], doubt)

    def measure(self, frame: Frame, jacobian: Array, step: Array, information: Array) -> None:
        """What the planes have made of a scan. It enters the window with the next."""
        assert frame.mount_states is not None
        sizes = np.repeat([step[:3] @ step[:3], step[3:] @ step[3:]], 3)
        information = with_noise(information, np.diag(_NONLINEAR_SHARE**2 * sizes))
        self._pending = MountFactor(jacobian, frame.mount_states, step, information, self.bias_slice)

    def drive(self, seconds: float, speed: float) -> None:
        """With its points in the map. Any from another estimate must fall behind before it settles."""
        change = np.zeros(7) if self._mapped_with is None else self._applied - self._mapped_with
        is_stale = not self.is_settled and reach_of(change, 1, 6) + speed * abs(change[TIME]) > _STALE_DISTANCE
        if is_stale or self.is_settled or self._mapped_with is None:
            self._mapped_with = self._applied
        self._stale_for = _STALE_TIME if is_stale else self._stale_for - seconds
        self._settled_for = (self._settled_for + seconds) * self.is_settled
        self._learning_for = (self._learning_for + seconds) * (not self.is_settled)
        if self._learning_for > _SETTLING_TIME:
            self._held, self.agrees, self._is_known = self._applied[:6], True, True

    def reopen(self, has_moved: bool, time_deviation: float) -> None:
        """The estimate no longer fits. A wrong clock passes for a wrong place, so that place is not kept."""
        if time_deviation:
            self._begin_at(np.append(self._held[:3], self._applied[3:]))
        self._widen(np.append(_DEVIATIONS[:6] * np.repeat([1.0, 2.0], 3), time_deviation))
        self._times_moved, self._is_known, self._mapped_with = self._times_moved + has_moved, False, None
        self._learning_for = self._settled_for = 0.0

    def set_time(self, found: float, deviation: float) -> None:
        """Its clock is far from the estimate. Unless the mount has settled, it was learned at the wrong time."""
        self._begin_at(np.append(self._held, found))
        self._widen(np.append(_DEVIATIONS[:6] * (not self.is_settled), 10.0 * deviation))
        self._pending = MountFactor(
            np.eye(7)[TIME:], self._states, np.zeros(1), np.eye(1) / deviation**2, self.bias_slice
        )

    def estimate(self, is_misaligned: bool) -> MountEstimate | None:
        """None before its first scan. What was given stands for a lidar that fits nowhere."""
        if (given := self._given) is None:
            return None
        if is_misaligned:
            return MountEstimate(given, given, 1e-9 * self._offset.given_ns, np.diag(_DEVIATIONS**2), _DEVIATIONS, 0)
        pose, time_offset = retract(given, self._applied[:6]), 1e-9 * (self._offset.given_ns + self.found_ns)
        axes = block_diag(pose[:3, :3], pose[:3, :3], 1.0)
        is_placed = self._offset.doubt == PLACED_DOUBT
        covariance = axes @ self.covariance @ axes.T + np.diag(_FLOOR**2)
        return MountEstimate(given, pose, time_offset, covariance, _DEVIATIONS, self._times_moved, is_placed)

    def bias_prior(self, frame: Frame) -> BiasPrior:
        self._widening[:] = 0.0  # the covariance has it
        return BiasPrior.around_zero(self.covariance)._replace(mean=self._states)

    def follow(self, bias: Array, covariance: Array) -> None:
        """A given mount that the drive cannot tell from the estimate may well be the better of the two."""
        self._states, self.covariance = bias, covariance + np.diag(self._widening)
        found, was_settled = bias - self._origin, self.is_settled
        weighted = np.linalg.solve(self.covariance[:6, :6] + np.diag(_FLOOR[:6] ** 2), found[:6] - self._held)
        self._is_known |= bool(self.covariance.diagonal()[TURN].max() < _KNOWN_TURN**2)
        self.agrees = float(weighted @ (found[:6] - self._held)) < _AGREEING_MISFIT * (1 + was_settled)
        if self.agrees:
            self._applied = np.append(self._held, found[TIME] - self.covariance[TIME, :6] @ weighted)
        elif not self._is_frozen:
            self._applied = found

    def bias_wander(self, bias: Array, seconds: float, unchecked: Motions) -> Array:
        variances, self._widening[:] = _WANDER**2 * seconds + self._widening, 0.0
        return np.diag(variances)

    def factor(self, context: ScanContext) -> MountFactor | None:
        pending, self._pending = self._pending, None
        return pending

    def _begin_at(self, correction: Array) -> None:
        self._origin, self._applied, self._pending = self._states - correction, correction, None

    def _widen(self, deviations: Array) -> None:
        self._widening += deviations**2
        self.covariance = self.covariance + np.diag(deviations**2)


def with_noise(information: Array, covariance: Array) -> Array:
    """The information of a measurement with that noise added. It may be singular."""
    return np.linalg.solve(np.eye(len(information)) + information @ covariance, information)
