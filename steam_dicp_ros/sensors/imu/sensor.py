"""The IMU as a sensor: its buffer, which of its readings are used, and its checks against the lidar."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.trajectory.dead_reckoning import Prediction
from steam_dicp_ros.estimate import ImuState
from steam_dicp_ros.imu import ImuSample
from steam_dicp_ros.scan import Scan, seconds_between
from steam_dicp_ros.sensors.frame import Epoch, Frame
from steam_dicp_ros.sensors.geometry.fan import fan_normal
from steam_dicp_ros.sensors.imu.bias import ImuBias
from steam_dicp_ros.sensors.imu.check import GeometryPose, GyroCheck
from steam_dicp_ros.sensors.imu.factor import ImuFactor
from steam_dicp_ros.sensors.imu.force_check import ForceCheck
from steam_dicp_ros.sensors.imu.gyroscope import corrected_rates
from steam_dicp_ros.sensors.imu.samples import RATE, ImuBuffer, ImuTrack
from steam_dicp_ros.sensors.imu.states import BIAS_SIZE, FORCE_OFFSET, GAIN, GRAVITY, LAG, TILT, lag_of
from steam_dicp_ros.sensors.imu.stream_check import ImuFinding, ScanImu, StreamCheck
from steam_dicp_ros.sensors.mount import MountEstimate
from steam_dicp_ros.sensors.sensor import Gravity, ScanContext, Sensor, SensorFactor, SensorHealth, SolvedScan

_BURST_SCANS = 10  # with fewer, the bursts may be a backlog at the start
_RATE_WANDER = 0.002  # rad/s in a second: of a measured rate, little more than the bias is unknown


class Imu(Sensor):
    reading_type = ImuSample

    def __init__(self, config: Config) -> None:
        spreads_bursts = config.imu_stamps == "bursts" or (config.imu_stamps == "auto" and config.calibrate)
        self.buffer = ImuBuffer(np.eye(4), spreads_bursts, config.longest_coast)
        super().__init__(config)

    @classmethod
    def is_enabled(cls, config: Config) -> bool:
        return config.use_imu

    def restart(self) -> None:
        self._stream, self._gyro, self._force = StreamCheck(), GyroCheck(self._config), ForceCheck(self._config)
        self.bias, self._burst_scans, self._sees_tilt = ImuBias(self._config), 0, False
        self.biases, self.buffer.alignment = [self.bias], self.bias.alignment
        self._of_scans: WeakKeyDictionary[Scan, ScanImu] = WeakKeyDictionary()
        self._fault: ImuFinding | None = None  # of the stream, at the newest scan
        self._reviewed_ns = 0

    def add(self, reading: ImuSample) -> None:
        self.buffer.add(reading)

    def clear_readings(self) -> None:
        self.buffer.clear()

    def prepare(self, epoch: Epoch) -> None:
        frame = epoch.frame
        track = self.buffer.track(frame.end_ns, frame.time.step_ns)
        if not self._sees_tilt and track is not None:
            normal = fan_normal(frame)
            track = track if normal is None else track.in_plane(normal)
            self._sees_tilt = normal is None and frame.has_geometry
        self._of_scans[frame.scan] = examined = self._stream.examine(track, frame.start_ns, frame.end_ns)
        self._fault, self.bias.mount.given = examined.fault, self.buffer.mount
        if examined.track is None:
            self._gyro.interrupt()

    def measure(self, context: ScanContext) -> list[SensorFactor]:
        (track, fault, noise), timeline, bias = self._of_scans[context.frame.scan], context.timeline, self.bias
        if fault or track is None or not self._covers(track, timeline.start_ns, timeline.end_ns):
            return []
        self._force.test_unit(track, timeline)
        self._burst_scans += track.in_bursts
        scale = self._force.scale * (self._uses_force and not (self._force.is_suspect or track.is_planar))
        is_verified, states = self._gyro.verdict.state is ImuState.VERIFIED, context.biases[bias.place] - bias.origin
        return [ImuFactor(track, noise, scale, timeline, states, bias.place, is_verified, bias.origin)]

    def predict(self, prediction: Prediction, frames: Sequence[Frame]) -> Prediction:
        """Gives the gyroscope's corrected rates, if it is in use and has no gap in that time."""
        if frames:  # a scan whose stamp is pending has not been examined, and has no samples
            track, fault, _ = self._of_scans.get(frames[0].scan, ScanImu(None))
        else:
            track, fault = self.buffer.track(prediction.end_ns, prediction.clock_step_ns), self._fault
        if fault or track is None or not self._covers(track, prediction.start_ns, prediction.end_ns):
            return prediction
        states, count = self.bias.value - self.bias.origin, len(prediction.velocities) - 1
        start = track.seconds(prediction.start_ns) + lag_of(states)
        rates = corrected_rates(track.means(RATE, start, prediction.seconds / count, count), states)
        return prediction._replace(turn_rates=rates, turn_rate_wander=_RATE_WANDER)

    def review(self, scans: Sequence[SolvedScan]) -> None:
        """Compare the gyroscope with the newest scan's planes, and the accelerometer with the smoothed scan before."""
        previous, newest, bias = scans[-2], scans[-1], self.bias
        track, fault, _ = self._of_scans[newest.frame.scan]
        if track is None or previous.opens_window or not self._gyro.is_due(newest.frame.end_ns):
            return
        seconds, self._reviewed_ns = seconds_between(self._reviewed_ns, newest.frame.end_ns), newest.frame.end_ns
        seen = GeometryPose(*newest.planes.own_pose(newest.curve), newest.planes.constraints.free_turns)
        was_used = self._gyro.verdict.state.is_used
        gain = np.eye(3) - was_used * (bias.value - bias.origin)[GAIN:LAG].reshape(3, 3)
        found = self._gyro.update(track, seen, gain, bias.rate_scale)
        if was_used and not self._gyro.verdict.state.is_used:
            bias.forget(slice(BIAS_SIZE))
        if (
            self._gyro.verdict.state.is_used
            and self._uses_force
            and not (seen.free_turns.size or fault or track.is_planar)
        ):
            scale = self._force.scale
            self._force.test_sign(track, previous.curve)
            if self._force.scale != scale:
                bias.forget(slice(FORCE_OFFSET, TILT), with_mount=True)
        if not self._config.calibrate:
            return
        for factor in previous.measured[self] if self._gyro.is_proven and self._force.is_verified else ():
            bias.watch(factor.force_error(previous.curve, bias.value), seconds)
        if bias.correct(found, self.has_settled):
            self._force.forget_sign()
        if bias.rate_scale != self.buffer.alignment.rate_scale:
            self._stream = StreamCheck()
        self.buffer.alignment = bias.alignment

    def set_aside(self, is_aside: bool) -> None:
        self._gyro.verdict = ImuFinding(ImuState.TESTING if is_aside else ImuState.UNVERIFIED)

    def gravity(self) -> Gravity | None:
        states = self.bias.value if self._force.scale > 0.0 else -self.bias.value
        at_start = states[GRAVITY:TILT]
        if not (self._uses_force and self._gyro.verdict.state.is_used and any(at_start.tolist())):
            return None
        return Gravity(at_start, at_start + states[TILT:], self._force.is_verified, "the accelerometer")

    def health(self, epoch: Epoch, is_solved: bool) -> SensorHealth:
        verdict = self._gyro.verdict
        state, message = verdict if verdict.state.is_fault or self._fault is None else self._fault
        return SensorHealth({"imu": state}, message)

    @property
    def has_settled(self) -> bool:
        return self._gyro.has_settled

    def mount_estimate(self) -> MountEstimate:
        return self.bias.mount.estimate(None if self._gyro.verdict.state.is_fault else self.bias.mount.correction)

    def found_settings(self) -> dict[str, str]:
        """The unit and the way of stamping, where they are not the usual ones."""
        in_degrees = {"imu_rate_unit": "deg/s"} if self.bias.rate_scale != 1.0 else {}
        return in_degrees | ({"imu_stamps": "bursts"} if self._burst_scans > _BURST_SCANS else {})

    @property
    def _uses_force(self) -> bool:
        return bool(self._force.scale) and self.bias.knows_axes

    def _covers(self, track: ImuTrack, start_ns: int, end_ns: int) -> bool:
        is_wanted = self._gyro.verdict.state.is_used and end_ns > start_ns
        return is_wanted and not track.longest_gap(track.seconds(start_ns), track.seconds(end_ns))
