"""How a further lidar's mount is learned, and which estimate of it places its points.

Its Doppler informs the mount with every scan, and its planes now and then, where they meet what the first lidar has
mapped. At full weight, its points would bend the trajectory until any mount fitted. So they are down-weighted while the
mount follows the estimate. The mount settles when the given one is confirmed, or after a long drive, and is then held
for as long as the estimate agrees with it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from steam_dicp_ros.core.numerics.elimination import eliminate
from steam_dicp_ros.core.numerics.se3 import ad, adjoint, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.core.trajectory.knots import mean_motion
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.bias import Bias, BiasPrior
from steam_dicp_ros.sensors.doppler.factor import DopplerFactor
from steam_dicp_ros.sensors.frame import ClockOffset, Frame
from steam_dicp_ros.sensors.mount import SHIFT, TIME, TURN, Mount, MountEstimate, per_state, to_sensor_axes
from steam_dicp_ros.sensors.rig.arrivals import PLACED_DEVIATION
from steam_dicp_ros.sensors.sensor import SensorFactor

_MEASURED = per_state(0.12, math.radians(3.0), 0.02)  # the deviations of a tape measure, and of two drivers' clocks
_WANDER = per_state(5e-4, math.radians(0.002), 1e-4)  # per sqrt(s)
_LASTING_ERRORS = per_state(0.01, math.radians(0.03), 8e-4)  # such as the first lidar's drift
_KNOWN_TURN = math.radians(0.08)  # the deviation with which a given mount can be confirmed
_KNOWN_TIME = 0.03  # s; with a larger deviation, a turn that comes early or late would pass for a wrong place
_AGREEING_MISFIT = 14.0  # the squared deviations of six values; twice as much ends the agreement
_SETTLING_TIME, _WEIGHT_TIME = 60.0, 6.0  # s of driving; the weight then grows slowly, so that no pose jumps
# What a down-weighted keypoint counts for, in returns: as a rule, and when it has to fix what the first lidar cannot.
_LEAST_COUNT, _NEEDED_COUNT = 0.01, 0.9
_MOTION_SCANS = 3  # over which the motion in the Jacobian is averaged
_LEAST_TURN_RATE = 0.15  # rad/s; less is mostly noise and vibration, which must not pass for excitation
_LEAST_SPEED = 4.0  # m/s; slower, the bias of its Doppler mimics a turn of degrees
_UNSETTLED_DOPPLER = 0.3  # m/s, along the way: the speed is left to the first lidar until then
_NONLINEAR_SHARE = 0.3  # of a correction may be wrong, since it is found by a linear model


class MountFactor(SensorFactor):
    """e = jacobian (states - assumed) - step: the planes have moved a scan by `step`."""

    def __init__(self, jacobian: Array, assumed: Array, step: Array, information: Array, bias_slice: slice) -> None:
        self._hessian, self._gradient = jacobian.T @ information @ jacobian, -jacobian.T @ information @ step
        self._assumed, self.bias_slice = assumed, bias_slice

    def add_to(self, system: Array, curve: Curve, bias: Array, prediction_sigma: float) -> None:
        system[-len(bias) :, -len(bias) - 1 : -1] += self._hessian
        system[-len(bias) :, -1] += self._gradient + self._hessian @ (bias - self._assumed)


class LidarMount(Bias):
    needs_covariance = True

    def __init__(self) -> None:
        super().__init__(np.diag(_MEASURED**2))
        self.mount = Mount(_MEASURED, _LASTING_ERRORS)
        self.agrees = True  # whether the estimate agrees with `_held`
        self._held = np.zeros(6)  # the correction at which the mount may settle
        self._applied = np.zeros(7)  # the correction with which scans are placed
        self._offset: ClockOffset | None = None  # of its last scan
        self._pending: list[SensorFactor] = []  # for the next scan
        self._coupled: tuple[int, Array, Array] | None = None  # the last scan's stamp, and its `_coupling`
        self._is_known = self._is_frozen = self._is_mapped = False
        self._learning_for = self._settled_for = 0.0  # s of driving

    @property
    def is_settled(self) -> bool:
        return self.agrees and self._is_known

    @property
    def knows_time(self) -> bool:
        return bool(self.mount.covariance[TIME, TIME] < _KNOWN_TIME**2)

    @property
    def found_ns(self) -> int:
        return 1000 * round(1e6 * self._applied[TIME])

    def place_scan(self, frame: Frame, is_primary: bool, is_needed: bool) -> Frame:
        """Give a frame from the rig the mount and the time of the estimate. A primary scan must keep its time.

        While its points are needed, they weigh enough to bend the trajectory, so the mount is frozen.
        """
        assert frame.own is not None and frame.mount is not None
        self._is_frozen = is_needed and (self.agrees or self._is_mapped or self._is_frozen)
        before, self._offset = self._offset or ClockOffset(), frame.offset
        if frame.offset.given_ns != before.given_ns:
            self._restart_at(np.append(self._applied[:6], 0.0))
        if frame.offset[:2] != before[:2]:
            self.mount.widen(np.diag(per_state(0.0, 0.0, frame.offset.deviation) ** 2))
        self.mount.given, self.mount.given_offset = frame.mount, 1e-9 * frame.offset.given_ns
        pose, map_points, keypoints = frame.mount, frame.map_points, frame.keypoints
        if self._applied[:6].any():
            pose = self.mount.pose(self._applied)
            map_points, keypoints = frame.own.map_points.moved(pose), frame.own.keypoints.moved(pose)
        if not is_primary:
            frame = frame.with_offset(frame.offset._replace(found_ns=self.found_ns))
            if (progress := self._settled_for / _WEIGHT_TIME) < 1.0:
                count = max(_LEAST_COUNT ** (1.0 - 1.5 * progress), is_needed * _NEEDED_COUNT)
                keypoints = keypoints.counting_for(count)
        states = self.mount.origin + self._applied
        return replace(frame, map_points=map_points, keypoints=keypoints, mount=pose, mount_states=states)

    def couple(self, doppler: DopplerFactor, frame: Frame, curves: Sequence[Curve], is_spare: bool) -> None:
        """Let the factor of one of its scans inform the mount. It `is_spare` if the first lidar has Doppler too."""
        assert frame.mount_states is not None
        if self._coupled is None or self._coupled[0] != frame.stamp_ns:  # the pieces of one scan share it
            self._coupled = frame.stamp_ns, *self._coupling(frame, curves, is_spare)
        _, jacobian, variances = self._coupled
        states = slice(self.place.start, self.place.start + TIME)
        doppler.depend_on(states, jacobian, frame.mount_states[:TIME], variances)

    def _coupling(self, frame: Frame, curves: Sequence[Curve], is_spare: bool) -> tuple[Array, Array]:
        """The Jacobian of the lidar's velocity against its mount, and the variances of what that leaves out."""
        assert frame.mount is not None
        first, last, covariance = curves[-_MOTION_SCANS:][0], curves[-1], self.mount.covariance
        motion = mean_motion(*first.knots, *last.knots, seconds_between(first.timeline.start_ns, last.timeline.end_ns))
        speed, turn_rate, acceleration = (math.hypot(*part) for part in motion.reshape(3, 3).tolist())
        ignored_rate = min(turn_rate, _LEAST_TURN_RATE) if self.knows_time else turn_rate
        motion[3:6] *= 1.0 - ignored_rate / max(turn_rate, 1e-9)
        motion[:3] *= speed > _LEAST_SPEED
        jacobian = ad(adjoint(inverse(frame.mount)) @ motion[:6])[:3] @ to_sensor_axes(frame.mount)
        variances = _NONLINEAR_SHARE**2 * ((jacobian @ covariance[:6, :6]) * jacobian).sum(axis=1)
        of_states = covariance.diagonal().tolist()
        variances += (
            ignored_rate**2 * max(of_states[SHIFT])
            + acceleration**2 * of_states[TIME]
            + (speed <= _LEAST_SPEED) * speed**2 * max(of_states[TURN])
        )
        if is_spare and self._is_mapped and not self._is_frozen:  # its bias is no better than its mount
            ahead = (motion[:3] @ frame.mount[:3, :3]) ** 2 / max(speed, _LEAST_SPEED) ** 2
            variances += ahead * _UNSETTLED_DOPPLER**2 * max(1.0 - self._settled_for / _WEIGHT_TIME, 0.0)
        return jacobian, variances

    def add_alignment(self, frame: Frame, jacobian: Array, step: Array, information: Array) -> None:
        """Keep the step by which the planes have moved a scan. It enters the window with the next one."""
        assert frame.mount_states is not None
        sizes = np.repeat([step[:3] @ step[:3], step[3:] @ step[3:]], 3)
        information = with_noise(information, np.diag(_NONLINEAR_SHARE**2 * sizes))
        self._pending = [MountFactor(jacobian, frame.mount_states, step, information, self.place)]

    def take_factors(self) -> list[SensorFactor]:
        pending, self._pending = self._pending, []
        return pending

    def drive(self, seconds: float) -> None:
        """Count time in which the vehicle has moved, and the lidar's points have been mapped."""
        self._is_mapped = True
        self._settled_for = (self._settled_for + seconds) * self.is_settled
        self._learning_for = (self._learning_for + seconds) * (not self.is_settled)
        if self._learning_for > _SETTLING_TIME:
            self._held, self.agrees, self._is_known = self._applied[:6], True, True

    def reopen(self, time_deviation: float) -> None:
        """Seek the mount again. A wrong clock passes for a wrong place, so if it may be wrong, the place is dropped."""
        if time_deviation:
            self._restart_at(np.append(self._held[SHIFT], self._applied[3:]))
        self.mount.reopen(np.diag(per_state(_MEASURED[0], 2.0 * _MEASURED[3], time_deviation) ** 2))
        self._is_known, self._is_mapped, self._learning_for, self._settled_for = False, False, 0.0, 0.0

    def set_time(self, found: float, deviation: float) -> None:
        """Take a clock offset that is far from the estimate. An unsettled mount was learned at the wrong time."""
        self._restart_at(np.append(self._held, found))
        self.mount.widen(np.diag(np.append(_MEASURED[:6] * (not self.is_settled), 10.0 * deviation) ** 2))
        information = np.eye(1) / deviation**2
        self._pending = [MountFactor(np.eye(7)[TIME:], self.mount.states, np.zeros(1), information, self.place)]

    def estimate(self, is_misaligned: bool) -> MountEstimate | None:
        """None before its first scan."""
        if self._offset is None:
            return None
        estimate = self.mount.estimate(None if is_misaligned else np.append(self._applied[:6], 1e-9 * self.found_ns))
        return estimate._replace(is_placed_by_arrival=self._offset.deviation == PLACED_DEVIATION)

    def prior(self, frame: Frame) -> BiasPrior:
        self.mount.take_widening()  # the covariance has it
        return BiasPrior.around(self.mount.states, self.mount.covariance)

    def advance(self, value: Array, seconds: float, unchecked: Motions) -> Array:
        return np.diag(_WANDER**2 * seconds) + self.mount.take_widening()

    def follow(self, value: Array, covariance: Array | None) -> None:
        """A given mount that the drive cannot tell from the estimate may well be the better of the two, so it stays."""
        if covariance is None:
            return
        mount, was_settled = self.mount, self.is_settled
        mount.follow(value, covariance)
        found, known = mount.correction, mount.covariance
        misfit, time = _against_held(found, known, self._held)
        self._is_known |= max(known.diagonal()[TURN].tolist()) < _KNOWN_TURN**2
        self.agrees = misfit < _AGREEING_MISFIT * (1 + was_settled)
        if self.agrees:
            self._applied = np.append(self._held, time)
        elif not self._is_frozen:
            self._applied = found

    def _restart_at(self, correction: Array) -> None:
        self.mount.restart_at(correction)
        self._applied, self._pending = correction, []


@kernel
def _against_held(found: Array, covariance: Array, held: Array) -> tuple[float, float]:
    """The squared deviations of the correction `found` from the six values `held`, and its time if those are true."""
    system = np.zeros((7, 8))
    for i in range(7):
        for j in range(7):
            system[i, j] = covariance[i, j]
        system[i, i] += _LASTING_ERRORS[i] ** 2
        system[i, 7] = found[i] - held[i] if i < TIME else found[i]
    eliminate(system, TIME)
    misfit = 0.0
    for i in range(TIME):
        misfit += system[i, 7] ** 2 / system[i, i]
    return misfit, system[TIME, 7]


def with_noise(information: Array, covariance: Array) -> Array:
    """The information of a measurement with that noise added. It may be singular."""
    return np.linalg.solve(np.eye(len(information)) + information @ covariance, information)
