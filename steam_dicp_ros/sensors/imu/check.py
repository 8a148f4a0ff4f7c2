"""Comparing the gyroscope with the planes: whether to use it as it is, to correct it, or to leave it out."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.rotations import mount_from_pose
from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.estimate import ImuState
from steam_dicp_ros.sensors.evidence import DECISIVE, Evidence, log_likelihood_ratio
from steam_dicp_ros.sensors.imu.explanations import ALL_LAGS, NEAR_LAGS, PRICE, Comparison, Explanation, Turn
from steam_dicp_ros.sensors.imu.samples import RATE, ImuTrack
from steam_dicp_ros.sensors.imu.stream_check import ImuFinding

_MOST_SCANS, _HISTORY = 30, 3.0  # that are compared, or more if they last less than this (s): lags reach a second
_FIRST_SCANS = 10  # are each tested
_TEST_PERIOD, _QUIET_PERIOD = 4, 32  # scans between two later tests; the same while a proven one gives no surprise
_QUIET_TURN_NS = 300_000_000  # about the time of a turn meanwhile; the scans in between are not even counted
_SURPRISE, _USUAL_GAIN = 30.0, 0.1  # times the least misfit, in one turn; the weight of each in the usual difference
_PROVEN_PERIOD = 32  # scans between two searches for a slight fault, which the window also follows
_PROVING_SCANS = 40  # in which a search has covered every lag
_PATIENCE = 30  # scans, in which a fault that may yet be corrected is not reported
_CHANGE = 6.0  # times the least misfit so far: then it is not what it was
_DEGREE = math.radians(1.0)
_SOUND, _FAULTY = "sound", "faulty"


class GeometryPose(NamedTuple):
    """Where the planes alone put the lidar in the middle of a scan."""

    stamp_ns: int
    pose: Array
    free_turns: Motions  # they say nothing of these


class GyroCheck:
    def __init__(self, config: Config) -> None:
        self.verdict = ImuFinding(ImuState.UNVERIFIED)
        self._corrects, self._finds_unit = config.calibrate, config.imu_rate_unit == "auto"
        self._evidence = Evidence((_SOUND, _FAULTY))
        self._turns: deque[Turn] = deque()
        self._last: GeometryPose | None = None
        self._scans = self._used_at = self._changed_at = self._surprised_at = 0
        self._usual_difference = np.zeros(3)  # of the planes' rate from the readings
        self._least_misfit = math.inf  # since it last changed, until it was proven

    @property
    def is_proven(self) -> bool:
        """Whether it has agreed with the planes for long enough that any lag would have shown."""
        return self.verdict.state is ImuState.VERIFIED and self._scans - self._changed_at > _PROVING_SCANS

    @property
    def has_settled(self) -> bool:
        """Whether no search is likely to overturn what is known of it now."""
        is_recent = self._scans - self._changed_at < _FIRST_SCANS or self._scans <= _PROVING_SCANS
        return self.verdict.state is ImuState.VERIFIED and not is_recent

    def is_due(self, end_ns: int) -> bool:
        """Whether a scan that ends then is to be compared."""
        return not (self._is_quiet and self._last is not None and 0 < end_ns - self._last.stamp_ns < _QUIET_TURN_NS)

    def interrupt(self) -> None:
        """Compare no turn across readings that are known to be bad."""
        self._last = None

    def update(self, track: ImuTrack, seen: GeometryPose, correction: Array, rate_scale: float) -> Explanation | None:
        """The explanation by which the readings are to be corrected, if one has been found."""
        last, self._last, self._scans = self._last, seen, self._scans + 1
        self._used_at = self._scans if self.verdict.state.is_used else self._used_at
        if last is None or seen.stamp_ns <= last.stamp_ns:
            return None
        start, end = track.seconds(last.stamp_ns), track.seconds(seen.stamp_ns)
        if start < track.times[-1] and track.longest_gap(start, min(end, track.times[-1])):
            return None
        observed = np.eye(3)
        for free in (last.free_turns, seen.free_turns):
            if free.size and observed.trace() > 0.5:
                axes, sizes, _ = np.linalg.svd(observed @ np.linalg.qr(free.twists[:, 3:].T)[0], False)
                observed -= (axes * (sizes > 0.5)) @ axes.T
        rate = between(last.pose, seen.pose)[3:] / (end - start)
        self._turns.append(Turn(last.stamp_ns, seen.stamp_ns, rate, observed))
        self._watch(observed @ (rate - correction @ track.means(RATE, start, end - start)[0]))
        while self._turns and (
            (oldest := track.seconds(self._turns[0].start_ns)) < track.times[0]
            or (oldest < end - _HISTORY and len(self._turns) > _MOST_SCANS)
        ):
            self._turns.popleft()
        period = _QUIET_PERIOD if self._is_quiet else _TEST_PERIOD
        is_open = len(self._turns) < _FIRST_SCANS and self.verdict.state is not ImuState.VERIFIED
        is_due = is_open or self._scans % period == 0
        return self._test(track, correction, rate_scale) if len(self._turns) > 2 and is_due else None

    @property
    def _is_quiet(self) -> bool:
        return self.is_proven and self._scans - self._surprised_at > _MOST_SCANS

    def _watch(self, difference: Array) -> None:
        """A glance at one turn, which costs a fraction of a test."""
        change = difference - self._usual_difference
        self._usual_difference += _USUAL_GAIN * change
        if change @ change > _SURPRISE * self._least_misfit:
            self._surprised_at = self._scans

    def _test(self, track: ImuTrack, correction: Array, rate_scale: float) -> Explanation | None:
        near = Comparison(self._turns, track, correction, NEAR_LAGS)
        may_have_long_turns = self.is_proven and self._least_misfit < math.inf  # they fit better than a scan's can
        if near.count >= _FIRST_SCANS and not may_have_long_turns:
            self._least_misfit = min(self._least_misfit, near.healthy)
        fits_closely = log_likelihood_ratio(near.count, near.healthy, near.unrelated / 4.0) > DECISIVE
        if self.verdict.state.is_used and fits_closely and not self._is_due_for_all_lags():
            self.verdict = ImuFinding(ImuState.VERIFIED)
            return self._slight_correction(near)

        best = Comparison(self._turns, track, correction, ALL_LAGS).best(_scales_to_try(near, rate_scale))
        of_a_fault = best.over_health if best.over_health > PRICE else -math.inf  # any fault can fit a little better
        decided = self._evidence.restate({_FAULTY: max(of_a_fault, -near.health_over_chance)})
        if decided == _FAULTY:
            return self._treat_fault(near, best, track, rate_scale)
        if decided == _SOUND:
            self.verdict = ImuFinding(ImuState.VERIFIED)
        elif self.verdict.state is ImuState.TESTING and near.count >= _FIRST_SCANS and best.over_health < 1.0:
            self.verdict = ImuFinding(ImuState.UNVERIFIED)
        return None

    def _is_due_for_all_lags(self) -> bool:
        """A slow turn fits fairly well at any lag, so all lags are tried now and then, however good the fit is."""
        period = 2 * _TEST_PERIOD if self._scans - self._changed_at < _MOST_SCANS else 8 * _TEST_PERIOD
        period = 4 * _QUIET_PERIOD if self._is_quiet else period
        return self._corrects and self._scans % period == 0

    def _slight_correction(self, near: Comparison) -> Explanation | None:
        """No gross fault could improve on a close fit, but a slight turn or lag may."""
        if not self._corrects or (self.is_proven and self._scans % _PROVEN_PERIOD):
            return None
        slight = near.best([1.0])
        return slight if slight.over_health > DECISIVE and not slight.is_mirrored else None

    def _treat_fault(self, near: Comparison, best: Explanation, track: ImuTrack, unit: float) -> Explanation | None:
        """Correct the readings if the cure is known, wait a while if it may become known, or else name the fault."""
        misleads = near.health_over_chance < 0.0
        is_curable = best.scale == 1.0 or (best.scale == _other_unit(unit) and self._finds_unit)
        if self._corrects and self.verdict.state.is_used and near.healthy > _CHANGE * self._least_misfit:
            self._turns.clear()  # no one explanation holds for the turns before a change and those after
            self._changed_at, self._least_misfit = self._scans, math.inf
            self.verdict = ImuFinding(ImuState.TESTING if misleads else ImuState.UNVERIFIED)
        elif self._corrects and is_curable and not best.is_mirrored and best.over_chance > DECISIVE:
            self.verdict, self._changed_at, self._least_misfit = ImuFinding(ImuState.VERIFIED), self._scans, math.inf
            return best
        elif self._corrects and self._scans - self._used_at < _PATIENCE and best.over_chance < DECISIVE:
            self.verdict = ImuFinding(ImuState.TESTING) if misleads or best.scale != 1.0 else self.verdict
        elif max(best.over_chance, best.over_health + near.health_over_chance) > 0.0:
            self.verdict = _fault(best, track)
        else:
            self.verdict = _inconsistent(near.healthy)
        return None


def _other_unit(rate_scale: float) -> float:
    """The factor that reads the rates as degrees if they are read as radians now, and the other way round."""
    return _DEGREE if rate_scale == 1.0 else 1.0 / _DEGREE


def _scales_to_try(near: Comparison, rate_scale: float) -> list[float]:
    other_unit, ratio = _other_unit(rate_scale), near.size_ratio()
    # When little turns, the ratio is that of two noises, so the other unit need only come near it.
    scale = other_unit if 0.25 < ratio * other_unit < 4.0 else 1.0 / ratio
    return [1.0] if 0.7 < scale < 1.4 else [1.0, scale]


def _inconsistent(misfit: float) -> ImuFinding:
    message = f"the IMU is inconsistent: its rates differ from the lidar's by {math.sqrt(misfit):.2g} rad/s"
    return ImuFinding(ImuState.INCONSISTENT, message)


def _fault(explanation: Explanation, track: ImuTrack) -> ImuFinding:
    lag, scale, turn = explanation[:3]
    if scale == _DEGREE:
        return ImuFinding(ImuState.MISSCALED, "the IMU reads in degrees. Set imu_rate_unit to deg/s")
    if scale != 1.0:
        message = f"the IMU is out of scale: it reads {1.0 / scale:.3g} times the turn rate. Have its driver give rad/s"
        return ImuFinding(ImuState.MISSCALED, message)
    if lag and not explanation.angle:
        message = (
            f"the IMU is {'late' if lag > 0.0 else 'early'}: its stamps are about {1e3 * abs(lag):.0f} ms off the "
            "lidar's. Set imu_time_offset, or have its driver stamp each sample when it is measured"
        )
        return ImuFinding(ImuState.LATE, message)
    mount = track.mount.copy()
    mount[:3, :3] = turn @ mount[:3, :3]
    cure = "They seem to be mirrored: check the signs in its driver"
    if not explanation.is_mirrored:
        cure = f"Check TF, or set imu_mount, which may be near {(np.round(mount_from_pose(mount), 1) + 0.0).tolist()}"
    message = f"the IMU is misaligned: its axes are not where its mount says. {cure}"
    return ImuFinding(ImuState.MISALIGNED, message)
