"""How the IMU enters the window: which of its readings are used, and with what weight."""

import math
from collections.abc import Sequence

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.solver.segment import Factor
from steam_dicp_ros.core.trajectory.curve import Curve, Timeline
from steam_dicp_ros.core.trajectory.knots import LEVER
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.estimate import ImuState
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.imu.accelerometer import add_accelerometer
from steam_dicp_ros.sensors.imu.check import ForceCheck, GeometryPose, GyroCheck
from steam_dicp_ros.sensors.imu.gyroscope import add_gyro, span_rates
from steam_dicp_ros.sensors.imu.samples import FORCE, RATE, ImuTrack
from steam_dicp_ros.sensors.imu.states import (
    BIAS_SIZE,
    DEVIATIONS,
    FORCE_OFFSET,
    GAIN,
    GRAVITY,
    LAG,
    LONGEST_LAG,
    TILT,
    WANDER,
)
from steam_dicp_ros.sensors.imu.stream_check import ImuFinding, ImuNoise
from steam_dicp_ros.sensors.measurement import BiasPrior, Measurement, ScanContext

_LONGEST_STEP = 0.02  # s, over which a rotation is integrated as if its axis stood still
_USEFUL_RATE = 0.05  # rad/s of noise over a scan: with more, the motion prior knows the turn better
_UNMODELLED = 8.0  # times the power of the rates' white noise: a curve cannot follow all that the sensor does


class ImuFactor(Factor):
    def __init__(
        self,
        track: ImuTrack,
        noise: ImuNoise,
        force_scale: float,
        timeline: Timeline,
        bias: Array,
        bias_slice: slice,
        verified: bool = False,
    ) -> None:
        """The readings are taken at the lag in `bias`. The force is multiplied by its scale; 0 leaves it out."""
        count, lag = timeline.intervals * timeline.spans, _lag_of(bias)
        self._span, self._noise, self.bias_slice = timeline.seconds / count, noise, bias_slice
        self.is_verified, self.measures_turn_rate = verified, noise.rate < _USEFUL_RATE**2 * timeline.seconds
        start = track.seconds(timeline.start_ns) + lag
        rates, self.smooth = span_rates(track, start, self._span, count)
        self._slopes = (self.smooth[1:] - self.smooth[:-1])[: len(rates)] / self._span
        self._without_lag = rates - lag * self._slopes
        self.forces = self.lever_speeds = None
        self._sign = math.copysign(1.0, force_scale)
        if force_scale:
            self.forces = abs(force_scale) * track.means(FORCE, start + self._span * np.arange(count + 1))
            x, y, z = track.mount[:3, 3].tolist()
            self.lever_speeds = self.smooth[:: timeline.spans] @ np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])

    def rates(self, bias: Array) -> Array:
        """The mean reading over each span between two nodes, in the lidar's axes, taken as linear in the lag."""
        return self._without_lag + bias[LAG] * self._slopes

    def add_to(self, system: Array, curve: Curve, bias: Array, prediction_sigma: float) -> None:
        nodes, noise = curve.nodes, self._noise
        power = _UNMODELLED * noise.rate + (prediction_sigma / LEVER) ** 2 / curve.timeline.seconds
        add_gyro(
            system,
            nodes.poses,
            nodes.pose_jacobians,
            self.rates(bias),
            self.smooth,
            bias,
            self._span,
            power,
            noise.vibration,
        )
        if self.forces is not None and self.lever_speeds is not None:
            variance = noise.force * self._span * curve.timeline.spans + prediction_sigma**2
            # A wrong sign is put on the velocities, so that the states keep their meaning when it is found.
            twists, jacobians, levers = (self._sign * one for one in (nodes[1], nodes[3], self.lever_speeds))
            add_accelerometer(
                system, nodes.poses, twists, nodes[2], jacobians, self.forces, levers, bias, self._span, variance
            )


class Imu(Measurement):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._gyro, self._force = GyroCheck(), ForceCheck(config.level_with_gravity)
        self._fault: ImuFinding | None = None  # of the stream, at the last scan
        self._bias, self._forgotten = np.zeros(BIAS_SIZE), np.zeros(BIAS_SIZE, bool)

    @classmethod
    def create(cls, config: Config) -> Sequence[Measurement]:
        return [cls(config)] if config.use_imu else []

    def finding(self, frame: Frame) -> ImuFinding:
        """For the newest frame. One whose stamp is pending has no samples, and changes nothing."""
        self._fault = self._fault if frame.imu is None else frame.imu.fault
        if self._fault is not None:
            self._gyro.interrupt()
        verdict = self._gyro.verdict
        return verdict if verdict.state.is_fault or self._fault is None else self._fault

    def gravity(self, bias: Array) -> tuple[Array, Array] | None:
        """Up in the map's frame, as it was at the start and as it is now. None without an accelerometer in use."""
        if not (self._force.scale and self._gyro.verdict.state.is_used and bias[GRAVITY:TILT].any()):
            return None
        sign = math.copysign(1.0, self._force.scale)
        return sign * bias[GRAVITY:TILT], sign * (bias[GRAVITY:TILT] + bias[TILT:])

    @property
    def knows_up_from_down(self) -> bool:
        return self._force.is_verified

    @property
    def is_verified(self) -> bool:
        return self._gyro.verdict.state is ImuState.VERIFIED

    def set_testing(self, testing: bool) -> None:
        """Whether to keep it out of the window until it has been compared with geometry."""
        self._gyro.verdict = ImuFinding(ImuState.TESTING if testing else ImuState.UNVERIFIED)

    def review(self, frame: Frame, seen: GeometryPose, curve: Curve) -> None:
        """Compare the readings with the pose that geometry alone gives the scan, and with its solved curve."""
        if frame.imu is None or frame.imu.track is None or frame.imu.fault is not None:
            return
        was_used, scale = self._gyro.verdict.state.is_used, self._force.scale
        self._gyro.update(frame.imu.track, seen)
        if self._gyro.verdict.state.is_used and not seen.free_turns.size:
            self._force.update(frame.imu.track, curve)
        self._forgotten |= was_used and not self._gyro.verdict.state.is_used
        self._forgotten[FORCE_OFFSET:TILT] |= scale != self._force.scale

    def bias_prior(self, frame: Frame) -> BiasPrior:
        return self.last_bias or BiasPrior.around_zero(np.diag(DEVIATIONS**2))

    def bias_wander(self, bias: Array, seconds: float, unchecked: Motions) -> Array:
        """What faulty readings taught is forgotten."""
        variances, self._forgotten[:] = WANDER**2 * seconds + self._forgotten * DEVIATIONS**2, False
        return np.diag(variances)

    def factor(self, context: ScanContext) -> ImuFactor | None:
        imu, timeline, self._bias = context.frame.imu, context.timeline, context.bias
        if imu is None or imu.fault or not (track := self._covering(imu.track, timeline.start_ns, timeline.end_ns)):
            return None
        self._force.weigh(track, timeline)
        verified = self._gyro.verdict.state is ImuState.VERIFIED
        return ImuFactor(track, imu.noise, self._force.scale, timeline, context.bias, self.bias_slice, verified)

    def turn_rates(self, track: ImuTrack | None, start_ns: int, end_ns: int, count: int = 0) -> Array | None:
        """Corrected rates over `count` equal parts of that time, or over enough of them to integrate.

        None if the gyroscope is not in use or has a gap there.
        """
        if (track := self._covering(track, start_ns, end_ns)) is None:
            return None
        bias, start, end = self._bias, track.seconds(start_ns), track.seconds(end_ns)
        count = count or int((end - start) / _LONGEST_STEP) + 1
        rates = track.means(RATE, start + _lag_of(bias) + (end - start) / count * np.arange(count + 1))
        return rates - rates @ bias[GAIN:LAG].reshape(3, 3).T - bias[:GAIN]

    def _covering(self, track: ImuTrack | None, start_ns: int, end_ns: int) -> ImuTrack | None:
        if track is None or not self._gyro.verdict.state.is_used or end_ns <= start_ns:
            return None
        return None if track.longest_gap(track.seconds(start_ns), track.seconds(end_ns)) else track


def _lag_of(bias: Array) -> float:
    return min(max(float(bias[LAG]), -LONGEST_LAG), LONGEST_LAG)
