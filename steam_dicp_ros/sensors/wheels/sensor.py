"""The wheels as a sensor: their buffer, their calibration, and their check against the lidar."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from steam_dicp_ros.calibration import WheelCalibration
from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.dead_reckoning import Prediction
from steam_dicp_ros.estimate import WheelState
from steam_dicp_ros.sensors.frame import Epoch, Frame
from steam_dicp_ros.sensors.sensor import ScanContext, Sensor, SensorFactor, SensorHealth, SolvedScan
from steam_dicp_ros.sensors.wheels.check import WheelCheck
from steam_dicp_ros.sensors.wheels.factor import WheelFactor
from steam_dicp_ros.sensors.wheels.model import ERROR_TIME, WheelModel
from steam_dicp_ros.sensors.wheels.samples import Readings, WheelBuffer
from steam_dicp_ros.wheels import WheelSample

_MOSTLY_FREE = 0.3  # of a motion lies in those that the planes leave open, if they do not see it
_ROAD_SPEED = 2.5  # m/s. A base that never goes faster may be indoors, where all planes are within the lanes
_CREEP = 0.25  # m/s, by which Doppler may be off in a queue
_REVIEW_NS = 250_000_000  # an error lasts about as long, so more often would cost time and tell no more
_RATE_WANDER = 0.002  # rad/s in a second, of the error in the wheels' yaw rate
_MESSAGES = {
    WheelState.ABSENT: "no samples of the wheels cover the scan: check their topic and their stamps",
    WheelState.UNSIGNED: "the wheels' speed has no sign: it reads positive in reverse. Give it the gear's sign",
    WheelState.STUCK: "the wheels' reading is stuck: it stays the same while the speed changes",
    WheelState.INCONSISTENT: "the wheels contradict the lidar: check their topic, and wheel_mount",
}


class Wheels(Sensor):
    reading_type = WheelSample

    def __init__(self, config: Config) -> None:
        self.buffer, self._mount = WheelBuffer(config), np.eye(4)
        super().__init__(config)

    @classmethod
    def is_enabled(cls, config: Config) -> bool:
        return config.use_wheels

    def restart(self) -> None:
        self._model, self._check = WheelModel(self._mount, self._config.calibrate), WheelCheck()
        self._reviewed_ns = 0
        self._is_covered = self._was_verified = self._is_on_roads = False

    def mount(self, pose: Array) -> None:
        """T_reference_wheels. What was learned for another is forgotten."""
        if not np.allclose(pose, self._mount):
            self._mount = pose
            self.restart()

    def add(self, reading: WheelSample) -> None:
        self.buffer.add(reading)

    def clear_readings(self) -> None:
        self.buffer.clear()

    def correct(self, frame: Frame) -> Frame:
        """Where traffic may pass for static, the wheels know the speed better than what is seen of that traffic."""
        doppler = frame.doppler
        if (
            (doppler is not None and not doppler.ego.in_queue)
            or frame.mount is not None
            or not self._check.state.is_used
        ):
            return frame
        if doppler is None and not self._is_on_roads:
            readings = self._read(frame.end_ns - frame.duration_ns, frame.end_ns, frame.time.step_ns, 1)
            self._is_on_roads = readings is not None and bool(abs(self._model.scale * readings.speeds[0]) > _ROAD_SPEED)
        if not self._covers(frame) or (doppler is None and not self._is_on_roads):
            return frame
        doppler = None if doppler is None else doppler._replace(jitter=doppler.jitter + _CREEP**2)
        return replace(frame, doppler=doppler, lane=self._model.motions[0, :3])

    def prepare(self, epoch: Epoch) -> None:
        self._is_covered = self._covers(epoch.frame)

    def measure(self, context: ScanContext) -> list[SensorFactor]:
        timeline, state = context.timeline, self._check.state
        readings = self._read(timeline.start_ns, timeline.end_ns, context.frame.time.step_ns, timeline.intervals)
        if readings is None or not state.is_used:
            return []
        return [WheelFactor(self._model.expected(readings), state is WheelState.VERIFIED)]

    def predict(self, prediction: Prediction, frames: Sequence[Frame]) -> Prediction:
        if frames and (self._check.is_slipping or frames[0].ego is not None):  # Doppler predicts better
            return prediction
        model, intervals = self._model, len(prediction.velocities) - 1
        readings = self._read(prediction.start_ns, prediction.end_ns, prediction.clock_step_ns, intervals)
        if readings is None or not self._check.state.is_used:
            return prediction
        expected = model.expected(readings)
        if prediction.turn_rates is None and not frames and WheelFactor(expected, False).observed.turn_axes.size:
            wander = _RATE_WANDER + float(expected.lasting[3]) ** 0.5
            prediction = prediction._replace(turn_rates=model.turn_rates(expected), turn_rate_wander=wander)
        means = model.velocities(expected, prediction.twists()[:, 3:])
        velocities = 0.5 * (np.vstack([means[:1], means]) + np.vstack([means, means[-1:]]))
        variance = expected.lasting[:3].max() + expected.noise[:3].max() * min(ERROR_TIME / prediction.seconds, 1.0)
        return prediction._replace(velocities=velocities, velocity_deviation=float(variance) ** 0.5)

    def review(self, scans: Sequence[SolvedScan]) -> None:
        """Against the last few scans but the newest: those are smoothed, and their readings have all come."""
        scan, model, check = scans[-2], self._model, self._check
        end_ns = scan.curve.timeline.end_ns
        if 0 <= end_ns - self._reviewed_ns < _REVIEW_NS:
            return
        first = next(
            one
            for one in scans
            if one is scan or (one.curve.timeline.start_ns >= self._reviewed_ns and not one.opens_window)
        )
        start_ns, self._reviewed_ns = first.curve.timeline.start_ns, end_ns
        readings, seconds = self._read(start_ns, end_ns, scan.frame.time.step_ns, 1), 1e-9 * (end_ns - start_ns)
        if readings is None or scan.opens_window or not (is_seen := self._seen_in(scan))[0]:
            check.is_slipping = False
            return
        twist = between(first.curve.knots.poses[0], scan.curve.knots.poses[-1]) / seconds
        read, seen = float(model.expected(readings).values[0, 0]), model.forward_speed(twist)
        check.compare(read, seen, readings.is_constant, seconds)
        self._was_verified |= check.state is WheelState.VERIFIED
        if check.state is WheelState.MISSCALED and self._config.calibrate and not self._was_verified:
            self._model, self._check = WheelModel(self._mount, True, model.scale * check.ratio), WheelCheck()
        elif check.state.is_used and not check.is_slipping and readings.speeds[0]:  # a crawl may read as a stop
            model.learn(readings, twist, seconds, is_seen)

    def set_aside(self, is_aside: bool) -> None:
        self._check.state = WheelState.TESTING if is_aside else WheelState.UNVERIFIED

    def health(self, epoch: Epoch, is_solved: bool) -> SensorHealth:
        state = self._check.state if self._is_covered else WheelState.ABSENT
        if state is WheelState.MISSCALED:
            scale = self._config.wheel_scale * self._model.scale * self._check.ratio
            return SensorHealth({"wheels": state}, f"the wheels' speed is out of scale: set wheel_scale to {scale:.3g}")
        state = WheelState.SLIPPING if state.is_used and self._check.is_slipping else state
        return SensorHealth({"wheels": state}, _MESSAGES.get(state, ""))

    def calibration(self) -> WheelCalibration:
        config, model, (of_scale, of_delay) = self._config, self._model, self._model.deviations
        scale, offset = config.wheel_scale * model.scale, config.wheel_time_offset - model.delay
        return WheelCalibration(scale, offset, abs(config.wheel_scale) * of_scale, of_delay)

    def _covers(self, frame: Frame) -> bool:
        end_ns = frame.end_ns - frame.time.step_ns
        return self.buffer.covers(end_ns - frame.duration_ns, end_ns)

    def _read(self, start_ns: int, end_ns: int, step_ns: int, intervals: int) -> Readings | None:
        return self.buffer.read(start_ns - step_ns, end_ns - step_ns, intervals)

    def _seen_in(self, scan: SolvedScan) -> Array:
        """For each of the model's rows, whether the lidar or the gyroscope saw that motion."""
        others = [factor for sensor, factors in scan.measured.items() if sensor is not self for factor in factors]
        rows, free = self._model.motions, scan.planes.constraints.unconstrained
        is_seen = np.full(len(rows), scan.planes.is_matched)
        if free.size:
            is_seen &= np.abs(((rows @ free.twists.T) * (rows @ free.duals.T)).sum(axis=1)) < _MOSTLY_FREE
        is_seen[:3] |= any(len(one.observed.velocity_axes) == 3 for one in others)
        is_seen[3] |= any(len(one.observed.turn_axes) == 3 for one in others)
        return is_seen & (not any(one.doubt for one in others))
