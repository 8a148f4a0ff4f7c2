"""How the IMU enters the window: which of its readings are used, and with what weight."""

import math
from collections.abc import Sequence

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.solver.segment import Segment
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.estimate import ImuState
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.imu.check import GeometryPose, GyroCheck
from steam_dicp_ros.sensors.imu.explanations import Explanation
from steam_dicp_ros.sensors.imu.factor import ImuFactor
from steam_dicp_ros.sensors.imu.force_check import ForceCheck
from steam_dicp_ros.sensors.imu.mount import ImuMount
from steam_dicp_ros.sensors.imu.samples import RATE, ImuTrack
from steam_dicp_ros.sensors.imu.states import (
    BIAS_SIZE,
    DEVIATIONS,
    FORCE_OFFSET,
    GAIN,
    GRAVITY,
    LAG,
    TILT,
    WANDER,
    lag_of,
)
from steam_dicp_ros.sensors.imu.stream_check import ImuFinding
from steam_dicp_ros.sensors.measurement import BiasPrior, Measurement, ScanContext
from steam_dicp_ros.sensors.mount_estimate import MountEstimate

_LONGEST_STEP = 0.02  # s, over which a rotation is integrated as if its axis stood still
_BURST_SCANS = 10  # with fewer, the bursts may be a backlog at the start


class Imu(Measurement):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._gyro, self._force = GyroCheck(config), ForceCheck(config)
        self.mount, self._burst_scans = ImuMount(config), 0
        self._found: Explanation | None = None  # at the last scan
        self._fault: ImuFinding | None = None  # of the stream, at the last scan
        self._bias, self._forgotten = np.zeros(BIAS_SIZE), np.zeros(BIAS_SIZE, bool)

    @classmethod
    def create(cls, config: Config) -> Sequence[Measurement]:
        return [cls(config)] if config.use_imu else []

    def finding(self, frame: Frame) -> ImuFinding:
        """For the newest frame. One whose stamp is pending has no samples, and changes nothing."""
        self._fault = self._fault if frame.imu is None else frame.imu.fault
        if self._fault is not None and (frame.imu is None or frame.imu.track is None):
            self._gyro.interrupt()
        verdict = self._gyro.verdict
        return verdict if verdict.state.is_fault or self._fault is None else self._fault

    def gravity(self, bias: Array) -> tuple[Array, Array] | None:
        """Up in the map's frame, as it was at the start and as it is now. None without an accelerometer in use."""
        if not (self._uses_force and self._gyro.verdict.state.is_used and bias[GRAVITY:TILT].any()):
            return None
        sign = math.copysign(1.0, self._force.scale)
        return sign * bias[GRAVITY:TILT], sign * (bias[GRAVITY:TILT] + bias[TILT:])

    @property
    def knows_up_from_down(self) -> bool:
        return self._force.is_verified

    @property
    def _uses_force(self) -> bool:
        return bool(self._force.scale) and self.mount.knows_axes

    @property
    def is_verified(self) -> bool:
        return self._gyro.verdict.state is ImuState.VERIFIED

    @property
    def has_settled(self) -> bool:
        return self._gyro.has_settled

    def mount_estimate(self, given: Array) -> MountEstimate:
        return self.mount.estimate(given, self._gyro.verdict.state.is_fault)

    def found_settings(self) -> dict[str, str]:
        """Those that are not the usual ones."""
        in_degrees = {"imu_rate_unit": "deg/s"} if self.mount.alignment.rate_scale != 1.0 else {}
        return in_degrees | ({"imu_stamps": "bursts"} if self._burst_scans > _BURST_SCANS else {})

    def set_testing(self, testing: bool) -> None:
        """Whether to keep it out of the window until it has been compared with geometry."""
        self._gyro.verdict = ImuFinding(ImuState.TESTING if testing else ImuState.UNVERIFIED)

    def review(self, frame: Frame, seen: GeometryPose, previous: Segment, states: Array) -> None:
        """Compare the readings with the pose that geometry alone gives the scan, and with the solved one before."""
        if frame.imu is None or (track := frame.imu.track) is None:
            return
        was_used, scale = self._gyro.verdict.state.is_used, self._force.scale
        correction = np.eye(3) - was_used * self._bias[GAIN:LAG].reshape(3, 3)
        self.mount.read_with(track)
        self._found = self._gyro.update(track, seen, correction, self.mount.alignment.rate_scale)
        if self._gyro.verdict.state.is_used and self._uses_force and not (seen.free_turns.size or frame.imu.fault):
            self._force.update(track, previous.curve)
        factor = next((one for one in previous.factors if isinstance(one, ImuFactor)), None)
        if factor is not None and self._config.calibrate and self._gyro.is_proven and self._force.is_verified:
            self.mount.watch(factor.force_error(previous.curve, states), previous.curve.timeline.seconds)
        self._forgotten |= was_used and not self._gyro.verdict.state.is_used
        self._forgotten[FORCE_OFFSET:TILT] |= scale != self._force.scale
        if scale * self._force.scale < 0.0:
            self.mount.forget()

    def bias_prior(self, frame: Frame) -> BiasPrior:
        return self.last_bias or BiasPrior.around_zero(self.mount.prior())._replace(mean=self.mount.origin)

    def follow(self, bias: Array, covariance: Array) -> None:
        found, self._found = self._found, None
        if self.mount.follow(bias, covariance, found, self.has_settled):
            self._force.forget_sign()
        self._bias = bias - self.mount.origin

    def bias_wander(self, bias: Array, seconds: float, unchecked: Motions) -> Array:
        """What faulty readings taught is forgotten."""
        variances, self._forgotten[:] = WANDER**2 * seconds + self._forgotten * DEVIATIONS**2, False
        return np.diag(variances) + self.mount.take_widening()

    def factor(self, context: ScanContext) -> ImuFactor | None:
        imu, timeline, origin = context.frame.imu, context.timeline, self.mount.origin
        self._bias = bias = context.bias - origin
        if imu is None or imu.fault or not (track := self._covering(imu.track, timeline.start_ns, timeline.end_ns)):
            return None
        self._force.weigh(track, timeline)
        self._burst_scans += track.in_bursts
        self.mount.read_with(track)
        scale = self._force.scale * (self._uses_force and not self._force.is_doubted)
        return ImuFactor(track, imu.noise, scale, timeline, bias, self.bias_slice, self.is_verified, origin)

    def turn_rates(self, track: ImuTrack | None, start_ns: int, end_ns: int, count: int = 0) -> Array | None:
        """Corrected rates over `count` equal parts of that time, or over enough of them to integrate.

        None if the gyroscope is not in use or has a gap there.
        """
        if (track := self._covering(track, start_ns, end_ns)) is None:
            return None
        bias, start, end = self._bias, track.seconds(start_ns), track.seconds(end_ns)
        count = count or int((end - start) / _LONGEST_STEP) + 1
        rates = track.means(RATE, start + lag_of(bias) + (end - start) / count * np.arange(count + 1))
        return rates - rates @ bias[GAIN:LAG].reshape(3, 3).T - bias[:GAIN]

    def _covering(self, track: ImuTrack | None, start_ns: int, end_ns: int) -> ImuTrack | None:
        if track is None or not self._gyro.verdict.state.is_used or end_ns <= start_ns:
            return None
        return None if track.longest_gap(track.seconds(start_ns), track.seconds(end_ns)) else track
