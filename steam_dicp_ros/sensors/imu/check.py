"""Testing the gyroscope against the turns that the planes show, before its first use and ever after.

The planes' rates are noisy, so a misfit alone proves little. It is a fault if some cause explains the turns much
better than the readings as they are, or if it is gross.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.rotations import mount_from_pose
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.estimate import ImuState
from steam_dicp_ros.sensors.imu.samples import RATE, ImuTrack
from steam_dicp_ros.sensors.imu.stream_check import ImuFinding

_FEWEST_SCANS, _PROBATION_SCANS, _MOST_SCANS = 3, 10, 20  # to find it right; to find it wrong; that are compared
_TEST_PERIOD = 4  # scans between tests once there is a verdict
_QUIET, _GROSS = 0.002, 0.02  # rad/s RMS: a smaller misfit is none, and a larger one needs no explanation
_LARGEST_OFFSET = 0.06  # rad/s; a constant difference up to this is the gyroscope's bias
_CLEARLY_BETTER, _AS_GOOD = 0.5, 1.5  # ratios of misfits
_LAGS = np.linspace(-0.3, 0.3, 31)  # s
_FREE_SHARE = 0.1  # of an axis may lie in the unobserved turns
_DEGREES = 180.0 / math.pi


class _Turn(NamedTuple):
    """Over one scan."""

    start_ns: int
    end_ns: int
    seen: Array  # the mean rate of the trajectory
    read: Array  # that of the gyroscope
    observed: Array  # for each axis, whether planes fix the turn about it
    noise: float  # rad/s, of `seen`


class _Cause(NamedTuple):
    finding: ImuFinding
    corrected: Callable[[Array, ImuTrack], Array]  # the rates read, as they would be without the fault


class GyroCheck:
    def __init__(self) -> None:
        self.verdict = ImuFinding(ImuState.TESTING)
        self._turns: deque[_Turn] = deque(maxlen=_MOST_SCANS)
        self._cause: _Cause | None = None
        self._scans = 0

    def update(self, track: ImuTrack, curve: Curve, free_turns: Motions, noise: float) -> None:
        """With a smoothed scan, whose turn rate is known to `noise` (rad/s) but for `free_turns`."""
        start_ns, end_ns, observed = curve.timeline.start_ns, curve.timeline.end_ns, np.ones(3, bool)
        if free_turns.size:
            observed = (np.linalg.qr(free_turns.twists[:, 3:].T)[0] ** 2).sum(axis=1) < _FREE_SHARE
        read = track.means(RATE, np.array([track.seconds(start_ns), track.seconds(end_ns)]))[0]
        self._turns.append(_Turn(start_ns, end_ns, curve.mean_twist()[3:], read, observed, noise))
        self._scans += 1
        due = self.verdict.state is ImuState.TESTING or self._scans % _TEST_PERIOD == 0
        if due and len(self._turns) >= (_PROBATION_SCANS if self.verdict.state.is_fault else _FEWEST_SCANS):
            self._test(track)

    def _test(self, track: ImuTrack) -> None:
        _, _, seen, read, observed, noises = (np.array(column) for column in zip(*self._turns, strict=True))
        counts = np.maximum(observed.sum(axis=0), 1)

        def misfit(rates: Array | float, largest_offset: float = _LARGEST_OFFSET) -> float:
            errors = (seen - rates) * observed
            offsets = np.minimum(np.maximum(errors.sum(axis=0) / counts, -largest_offset), largest_offset)
            return math.sqrt(float((((errors - offsets) * observed) ** 2).sum() / counts.sum()))

        as_read, motion, noise = misfit(read), misfit(0.0, math.inf), float(noises.min())
        explains = as_read < _CLEARLY_BETTER * motion
        if self._cause is not None:
            if explains and as_read < _CLEARLY_BETTER * misfit(self._cause.corrected(read, track)):
                self.verdict, self._cause = ImuFinding(ImuState.VERIFIED), None
            if self.verdict.state is not ImuState.INCONSISTENT:
                return
        if as_read > _QUIET + noise and len(seen) >= _PROBATION_SCANS:
            causes = [_scale(seen, read, observed), self._lag(track, misfit), _axes(seen, read, observed, track)]
            misfits = [misfit(cause.corrected(read, track)) for cause in causes]
            limit = min(_CLEARLY_BETTER * as_read, _AS_GOOD * min(misfits), _CLEARLY_BETTER * motion + _QUIET)
            cause = next((cause for cause, one in zip(causes, misfits, strict=True) if one <= limit), None)
            if cause is None and as_read > _GROSS + noise and not explains:
                message = f"the IMU is inconsistent: its rates differ from the lidar's by {as_read:.2g} rad/s"
                cause = _Cause(ImuFinding(ImuState.INCONSISTENT, message), lambda rates, _: 0.0 * rates)
            if cause is not None:
                self.verdict, self._cause = cause.finding, cause
                self._turns.clear()  # some were drawn towards the gyroscope
        if self._cause is None and explains and observed.all():
            self.verdict = ImuFinding(ImuState.VERIFIED)
        elif self.verdict.state is ImuState.TESTING and len(seen) >= _PROBATION_SCANS:
            self.verdict = ImuFinding(ImuState.UNVERIFIED)

    def _lag(self, track: ImuTrack, misfit: Callable[[Array], float]) -> _Cause:
        def shifted(track: ImuTrack, lag: float) -> Array:
            edges = [track.seconds(stamp) + lag for turn in self._turns for stamp in (turn.start_ns, turn.end_ns)]
            return track.means(RATE, np.array(edges))[::2]

        lag = min(_LAGS, key=lambda one: misfit(shifted(track, one)))
        message = (
            f"the IMU is {'late' if lag > 0.0 else 'early'}: its stamps are about {1e3 * abs(lag):.0f} ms off the "
            "lidar's. Have its driver stamp each sample when it is measured"
        )
        return _Cause(ImuFinding(ImuState.LATE, message), lambda _, track: shifted(track, lag))


def _scale(seen: Array, read: Array, observed: Array) -> _Cause:
    seen_size, read_size = (float(np.linalg.norm((one - one.mean(axis=0)) * observed)) + 1e-9 for one in (seen, read))
    scale = read_size / seen_size
    message = f"the IMU is out of scale: it reads {scale:.3g} times the turn rate. Have its driver give rad/s"
    if 0.25 * _DEGREES < scale < 4.0 * _DEGREES:  # when little turns, the ratio is that of two noises
        scale, message = _DEGREES, "the IMU reads in degrees. Have its driver give rad/s"
    return _Cause(ImuFinding(ImuState.MISSCALED, message), lambda rates, _: rates / scale)


def _axes(seen: Array, read: Array, observed: Array, track: ImuTrack) -> _Cause:
    """The rotation or reflection that fits best, by Procrustes' method."""
    left, _, right = np.linalg.svd(((seen - seen.mean(axis=0)) * observed).T @ (read - read.mean(axis=0)))
    turn, mount = left @ right, track.mount.copy()
    mount[:3, :3] = turn @ mount[:3, :3]
    cure = "They seem to be mirrored: check the signs in its driver"
    if np.linalg.det(turn) > 0.0:
        cure = f"Check TF, or set imu_mount, which may be near {(np.round(mount_from_pose(mount), 1) + 0.0).tolist()}"
    message = f"the IMU is misaligned: its axes are not where its mount says. {cure}"
    return _Cause(ImuFinding(ImuState.MISALIGNED, message), lambda rates, _: rates @ turn.T)
