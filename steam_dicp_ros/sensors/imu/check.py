"""Which explanation of the IMU's readings fits the lidar's motion best: health, or one of the usual faults.

An explanation leaves a mean square misfit. With noise of unknown size, the log-likelihood of one explanation over
another is half the count of scans times the logarithm of their misfits' ratio. Poor geometry raises every misfit
alike, and so decides nothing.
"""

import math
from collections import deque
from logging import WARNING
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.rotations import mount_from_pose
from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import Notices
from steam_dicp_ros.core.trajectory.curve import Curve, Timeline
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.estimate import ImuState
from steam_dicp_ros.sensors.imu.samples import FORCE, RATE, ImuTrack
from steam_dicp_ros.sensors.imu.states import DEVIATIONS, LONGEST_LAG, RATE_OFFSET, STANDARD_GRAVITY
from steam_dicp_ros.sensors.imu.stream_check import ImuFinding

_DECISIVE = 7.0  # a log-likelihood ratio: odds of a thousand to one
_MOST_SCANS, _TEST_PERIOD = 20, 4  # that are compared; between two tests once there is a verdict
_LEAST_RATE_MISFIT, _LEAST_FORCE_MISFIT = 0.003, 0.2  # rad/s and m/s^2: no explanation is asked to do better
_LAGS = np.linspace(-0.3, 0.3, 31)  # s
_DEGREES = 180.0 / math.pi
_GRAVITY_TOLERANCE = 1.3  # a factor on the mean size of the force


class GeometryPose(NamedTuple):
    """Where the planes alone put the lidar in the middle of a scan."""

    stamp_ns: int
    pose: Array
    free_turns: Motions  # they say nothing of these


class _Turn(NamedTuple):
    """From one scan to the next."""

    start_ns: int
    end_ns: int
    seen: Array  # the mean rate, by the planes
    observed: Array  # the projector onto the turns that they fix


def _evidence(count: int, better: float, worse: float) -> float:
    """The log-likelihood ratio of two mean square misfits."""
    return 0.5 * count * math.log(worse / better)


class GyroCheck:
    def __init__(self) -> None:
        self.verdict = ImuFinding(ImuState.UNVERIFIED)
        self._turns: deque[_Turn] = deque(maxlen=_MOST_SCANS)
        self._last: GeometryPose | None = None
        self._scans = 0

    def interrupt(self) -> None:
        """Compare no turn across readings that are known to be bad."""
        self._last = None

    def update(self, track: ImuTrack, seen: GeometryPose) -> None:
        last, self._last, self._scans = self._last, seen, self._scans + 1
        if (
            last is None
            or seen.stamp_ns <= last.stamp_ns
            or track.longest_gap(track.seconds(last.stamp_ns), track.seconds(seen.stamp_ns))
        ):
            return
        observed = np.eye(3)
        for free in (last.free_turns, seen.free_turns):
            if free.size and observed.trace() > 0.5:
                axes, sizes, _ = np.linalg.svd(observed @ np.linalg.qr(free.twists[:, 3:].T)[0], False)
                observed -= (axes * (sizes > 0.5)) @ axes.T
        rate = between(last.pose, seen.pose)[3:] / (1e-9 * (seen.stamp_ns - last.stamp_ns))
        self._turns.append(_Turn(last.stamp_ns, seen.stamp_ns, rate, observed))
        while track.seconds(self._turns[0].start_ns) < track.times[0]:
            self._turns.popleft()
        if len(self._turns) > 2 and (len(self._turns) < _MOST_SCANS // 2 or self._scans % _TEST_PERIOD == 0):
            self._test(track)

    def _test(self, track: ImuTrack) -> None:
        starts, ends, seen, observed = (np.array(column) for column in zip(*self._turns, strict=True))
        edges, total = (np.column_stack([starts, ends]).ravel() - track.origin_ns) * 1e-9, observed.sum(axis=0)
        to_mean, largest_offset = np.linalg.inv(total + 0.1 * np.eye(3)), 2.0 * DEVIATIONS[RATE_OFFSET]

        def read(lag: float) -> Array:
            return track.means(RATE, edges + lag)[::2]

        def misfit(rates: Array | float, largest: float = largest_offset) -> float:
            errors = (observed @ (seen - rates)[..., None])[..., 0]
            errors -= observed @ np.clip(to_mean @ errors.sum(axis=0), -largest, largest)
            return float((errors**2).sum() / max(total.trace(), 1.0)) + _LEAST_RATE_MISFIT**2

        count, rates = len(seen), read(0.0)
        healthy, unrelated = misfit(rates), misfit(0.0, math.inf)
        if self.verdict.state.is_used and _evidence(count, healthy, unrelated / 4.0) > _DECISIVE:
            self.verdict = ImuFinding(ImuState.VERIFIED)  # no fault could do much better
            return
        lags = {lag: misfit(read(lag)) for lag in _LAGS.tolist()}
        healthy = min(one for lag, one in lags.items() if abs(lag) < LONGEST_LAG)
        lag, (scale, scaled), (turn, turned) = (
            min(lags, key=lags.__getitem__),
            _scale(seen, rates),
            _axes(seen, rates, track),
        )
        message = f"the IMU is inconsistent: its rates differ from the lidar's by {math.sqrt(healthy):.2g} rad/s"
        # With a price for the freedom that each has.
        evidence, fault = max(
            (_evidence(count, misfit(rates / scale), healthy), scaled),
            (_evidence(count, lags[lag], healthy), _late(lag)),
            (_evidence(count, misfit(rates @ turn.T), healthy) - 0.5 * _DECISIVE, turned),
            (_evidence(count, unrelated, healthy), ImuFinding(ImuState.INCONSISTENT, message)),
        )
        explained = _evidence(count, healthy, unrelated)
        if evidence > _DECISIVE:
            self.verdict = fault
        elif explained > _DECISIVE and evidence < 0.5 * _DECISIVE:
            self.verdict = ImuFinding(ImuState.VERIFIED)
        elif self.verdict.state is ImuState.TESTING and count >= _MOST_SCANS // 2:
            self.verdict = ImuFinding(ImuState.UNVERIFIED)


def _late(lag: float) -> ImuFinding:
    message = (
        f"the IMU is {'late' if lag > 0.0 else 'early'}: its stamps are about {1e3 * abs(lag):.0f} ms off the "
        "lidar's. Have its driver stamp each sample when it is measured"
    )
    return ImuFinding(ImuState.LATE, message)


def _scale(seen: Array, read: Array) -> tuple[float, ImuFinding]:
    seen_size, read_size = (float(np.linalg.norm(one - one.mean(axis=0))) + 1e-9 for one in (seen, read))
    scale = read_size / seen_size
    message = f"the IMU is out of scale: it reads {scale:.3g} times the turn rate. Have its driver give rad/s"
    if 0.25 * _DEGREES < scale < 4.0 * _DEGREES:  # when little turns, the ratio is that of two noises
        scale, message = _DEGREES, "the IMU reads in degrees. Have its driver give rad/s"
    return scale, ImuFinding(ImuState.MISSCALED, message)


def _axes(seen: Array, read: Array, track: ImuTrack) -> tuple[Array, ImuFinding]:
    """The rotation or reflection that fits best, by Procrustes' method."""
    left, _, right = np.linalg.svd((seen - seen.mean(axis=0)).T @ (read - read.mean(axis=0)))
    turn, mount = left @ right, track.mount.copy()
    mount[:3, :3] = turn @ mount[:3, :3]
    cure = "They seem to be mirrored: check the signs in its driver"
    if np.linalg.det(turn) > 0.0:
        cure = f"Check TF, or set imu_mount, which may be near {(np.round(mount_from_pose(mount), 1) + 0.0).tolist()}"
    return turn, ImuFinding(
        ImuState.MISALIGNED, f"the IMU is misaligned: its axes are not where its mount says. {cure}"
    )


class ForceCheck:
    """The accelerometer's unit, from the size of gravity, and its sign, from the lidar's accelerations."""

    def __init__(self, is_needed: bool) -> None:
        self._is_needed, self._notices = is_needed, Notices()
        self._unit, self._sign, self.is_verified = 0.0, 1.0, False
        self._size, self._seconds = 0.0, 0.0
        self._pairs: deque[Array] = deque(maxlen=5 * _MOST_SCANS)  # the acceleration seen and the force read

    @property
    def scale(self) -> float:
        """From the readings to m/s^2. 0 if they are not to be used."""
        return self._unit * self._sign

    def weigh(self, track: ImuTrack, timeline: Timeline) -> None:
        """Take the size of the force in this time."""
        force = track.means(FORCE, np.array([track.seconds(timeline.start_ns), track.seconds(timeline.end_ns)]))[0]
        self._seconds = min(self._seconds + timeline.seconds, 10.0)
        self._size += min(timeline.seconds / self._seconds, 1.0) * (math.hypot(*force) - self._size)
        fitting = (
            unit
            for unit in (1.0, STANDARD_GRAVITY)
            if 1.0 / _GRAVITY_TOLERANCE < unit * self._size / STANDARD_GRAVITY < _GRAVITY_TOLERANCE
        )
        self._unit = next(fitting, 0.0)
        if not self._unit and (self._size or self._is_needed):
            message = f"the accelerometer reads {self._size:.2g} m/s^2, not gravity, so it is not used"
            message += ", and the odometry frame is not levelled" * self._is_needed
            self._notices.once(WARNING, f"{message}. Have its driver give the raw force", "gravity")

    def update(self, track: ImuTrack, curve: Curve) -> None:
        if not self._unit or self.is_verified:
            return
        (poses, rates), timeline = curve.knots, curve.timeline
        force = track.means(FORCE, np.array([track.seconds(timeline.start_ns), track.seconds(timeline.end_ns)]))[0]
        first, last = poses[0, :3, :3], poses[-1, :3, :3]
        change = (last @ rates[-1, :3] - first @ rates[0, :3]) / timeline.seconds
        self._pairs.append(np.array([change, 0.5 * self._unit * (first + last) @ force]))
        if len(self._pairs) % _TEST_PERIOD:
            return
        seen, read = np.moveaxis(np.array(self._pairs) - np.mean(self._pairs, axis=0), 1, 0)  # without gravity
        right, opposite = (float(np.mean((seen - sign * read) ** 2)) + _LEAST_FORCE_MISFIT**2 for sign in (1, -1))
        evidence = _evidence(len(seen), right, opposite)
        self.is_verified = abs(evidence) > _DECISIVE
        if evidence < -_DECISIVE:
            self._sign = -1.0
            self._notices.once(
                WARNING, "the accelerometer has the opposite sign: at rest it must read +9.81 upwards. It is corrected"
            )
