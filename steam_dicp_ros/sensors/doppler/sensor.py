"""The Doppler of all the lidars, as a sensor. Its readings come with the scans, and show the linear velocity."""

from collections.abc import Sequence

import numpy as np

from steam_dicp_ros.core.numerics.rotations import cross_matrix
from steam_dicp_ros.core.numerics.se3 import retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.dead_reckoning import Prediction
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.doppler.lidar_doppler import LidarDoppler
from steam_dicp_ros.sensors.frame import Epoch, Frame
from steam_dicp_ros.sensors.sensor import MapFault, ScanContext, Sensor, SensorFactor, SensorHealth, SolvedScan


class Doppler(Sensor):
    def restart(self) -> None:
        count = max(len(self._config.lidars), 1)
        self.lidars = [LidarDoppler(self._config.of_lidar(index), index, count == 1) for index in range(count)]
        self.biases = [lidar.bias for lidar in self.lidars]

    def is_in(self, frame: Frame) -> bool:
        return self.lidars[frame.lidar].ego_of(frame) is not None

    def test(self, frame: Frame, previous: SolvedScan, twist: Array) -> MapFault | None:
        """For the first lidar, whose Doppler has shaped the map. The rig tests the others'."""
        first, pose = self.lidars[0], previous.curve.knots.poses[-1]
        step = twist * seconds_between(previous.frame.end_ns, frame.end_ns)
        if frame.mount is None and first.test(previous.frame, pose, frame, retract(pose, step)):
            return MapFault("the verdict on Doppler has changed", first.check.verdict.twist)
        return None

    def measure(self, context: ScanContext) -> list[SensorFactor]:
        factor = self.lidars[context.frame.lidar].measure(context)
        return [] if factor is None else [factor]

    def predict(self, prediction: Prediction, frames: Sequence[Frame]) -> Prediction:
        frame = next(filter(self.is_in, frames), None)
        if frame is None or (ego := frame.ego) is None:
            return prediction
        # Another lidar's scan is older, and its acceleration too rough to carry it to this time.
        velocity, acceleration = ego.velocity, ego.acceleration if frame is frames[0] else np.zeros(3)
        if (mount := frame.mount) is not None:
            velocity = mount[:3, :3] @ velocity - prediction.twist[3:] @ cross_matrix(mount[:3, 3])
            acceleration = mount[:3, :3] @ acceleration
        start, first = seconds_between(frame.stamp_ns, prediction.start_ns) - ego.time, frame.time.first - ego.time
        velocities = _velocities(prediction.velocities, velocity, acceleration, start, prediction.seconds, first)
        return prediction._replace(velocities=velocities)

    def health(self, epoch: Epoch, is_solved: bool) -> SensorHealth:
        frame, lidar = epoch.frame, self.lidars[epoch.frame.lidar]
        fields = {
            "doppler": (state := lidar.state_of(frame)),
            "doppler_noise": 0.0 if frame.ego is None else frame.ego.noise,
            "standstill": is_solved and lidar.standstill,
        }
        # With several lidars, the advice is in each one's own message.
        return SensorHealth(fields, lidar.check.advice() if state.is_rejection and not epoch.arrivals else "")


@kernel
def _velocities(
    guess: Array, velocity: Array, acceleration: Array, start: float, seconds: float, first: float
) -> Array:
    """The velocities that replace `guess`. Times count from that of `velocity`, and the scan begins at `first`.

    If most of the time lies before a scan with point times, the velocity changes evenly until then.
    """
    velocities, follows_gap = np.empty(guess.shape), first - start > 0.5 * seconds and first < 0.0
    for n in range(len(guess)):
        time = start + seconds * n / (len(guess) - 1)
        share = min((time - start) / (first - start), 1.0) if follows_gap else 1.0
        for i in range(3):
            velocities[n, i] = share * (velocity[i] + max(time, first) * acceleration[i]) + (1.0 - share) * guess[0, i]
    return velocities
