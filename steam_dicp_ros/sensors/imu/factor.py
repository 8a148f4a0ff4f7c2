"""The IMU's readings over one scan, as a factor."""

import math

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.curve import Curve, Timeline
from steam_dicp_ros.core.trajectory.knots import LEVER
from steam_dicp_ros.sensors.imu.accelerometer import add_accelerometer, corrected_readings, lever_terms, velocity_errors
from steam_dicp_ros.sensors.imu.gyroscope import add_gyro, lagged, span_rates
from steam_dicp_ros.sensors.imu.samples import FORCE, ImuTrack
from steam_dicp_ros.sensors.imu.states import LAG, lag_of
from steam_dicp_ros.sensors.imu.stream_check import ImuNoise
from steam_dicp_ros.sensors.observability import ALL_AXES, Observed
from steam_dicp_ros.sensors.sensor import SensorFactor

_USEFUL_RATE = 0.05  # rad/s of noise over a scan: with more, the motion prior knows the turn better
_UNMODELLED = 8.0  # times the power of the rates' white noise: a curve cannot follow all that the sensor does


class ImuFactor(SensorFactor):
    def __init__(
        self,
        track: ImuTrack,
        noise: ImuNoise,
        force_scale: float,
        timeline: Timeline,
        bias: Array,
        bias_slice: slice,
        verified: bool = False,
        origin: Array | float = 0.0,
    ) -> None:
        """The readings are taken at the lag in `bias`. The force is multiplied by its scale; 0 leaves it out.

        The window's states count from `origin`, and `bias` has had it taken off.
        """
        count, lag, self._origin = timeline.intervals * timeline.spans, lag_of(bias), origin
        self._span, self._noise, self.bias_slice = timeline.seconds / count, noise, bias_slice
        self.is_verified, self.is_predicted = verified, not force_scale
        if noise.rate < _USEFUL_RATE**2 * timeline.seconds:
            self.observed = Observed(turn_axes=ALL_AXES)
        start = track.seconds(timeline.start_ns) + lag
        self._lag, (self._rates, self.smooth) = lag, span_rates(track, start, self._span, count)
        self.forces = None
        self._sign = math.copysign(1.0, force_scale)
        if force_scale:
            self.forces = abs(force_scale) * track.means(FORCE, start, self._span, count)
            self.turn_rates, self.lever_speeds = lever_terms(self.smooth, timeline.spans, track.mount, bias, self._sign)

    def rates(self, bias: Array) -> Array:
        """The mean reading over each span between two nodes, in the lidar's axes, taken as linear in the lag."""
        return lagged(self._rates, self.smooth, (bias.item(LAG) - self._lag) / self._span)

    def force_error(self, curve: Curve, states: Array) -> Array:
        """What is left of the accelerometer's mean reading on a solved curve, in m/s^2."""
        if self.forces is None:
            return np.zeros(3)
        bias, (poses, twists, *_) = states - self._origin, curve.nodes
        readings = corrected_readings(self.forces, self.lever_speeds, self.turn_rates, bias)
        return (
            velocity_errors(poses, self._sign * twists, *readings, bias, self._span).sum(axis=0)
            / curve.timeline.seconds
        )

    def add_to(self, system: Array, curve: Curve, bias: Array, prediction_sigma: float) -> None:
        nodes, noise, bias = curve.nodes, self._noise, bias - self._origin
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
        if self.forces is not None:
            variance = noise.force * self._span * curve.timeline.spans + prediction_sigma**2
            # A wrong sign is put on the velocities, so that the states keep their meaning when it is found.
            twists, jacobians = nodes.twists, nodes.twist_jacobians
            if self._sign < 0.0:
                twists, jacobians = -twists, -jacobians
            add_accelerometer(
                system, nodes.poses, twists, nodes.pose_jacobians, jacobians,
                self.forces, self.lever_speeds, self.turn_rates, bias, self._span, variance,
            )  # fmt: skip
