"""An endless winding road, and a car's motion along it. The road is addressed by its x coordinate."""

from dataclasses import dataclass

import numpy as np

from steam_dicp_ros.core.numerics.rotations import poses_from_quaternions
from steam_dicp_ros.core.runtime.arrays import Array

SENSOR_HEIGHT = 1.8
_BRAKING_TIME = 6.0  # s


@dataclass(frozen=True)
class Road:
    swing: float  # m to either side
    wavelength: float  # m
    phase: float

    def place(self, along: Array | float, left: Array | float) -> tuple[Array, Array, Array]:
        """x, y and heading of points beside the centre line."""
        angle = 2.0 * np.pi * np.asarray(along) / self.wavelength + self.phase
        heading = np.arctan(self.swing * 2.0 * np.pi / self.wavelength * np.cos(angle))
        return along - left * np.sin(heading), self.swing * np.sin(angle) + left * np.cos(heading), heading


class Motion:
    """The sensor's pose over time. Everything runs on a clock that halts during the stop, if there is one."""

    def __init__(self, road: Road, speed: float, shake: float, stop: tuple[float, float] | None, seed: int) -> None:
        self.road, self._speed, self._stop = road, speed, stop
        rng = np.random.default_rng([seed, 0])
        # Surge, sway, heave, roll, pitch: each a sum of slow and fast waves.
        self._hertz = rng.uniform([0.03, 0.05, 0.9, 0.5, 0.7], [0.07, 0.12, 1.8, 1.6, 2.0], (3, 5))
        self._hertz[2, 3:] = rng.uniform(5.0, 10.0, 2)
        self._sizes = np.outer(np.ones(3), [0.15 * speed, 0.12, 0.004 * shake, 0.002 * shake, 0.002 * shake])
        self._sizes[2, 3:] *= 0.12
        self._phases = rng.uniform(0.0, 2.0 * np.pi, (3, 5))

    def along(self, times: Array) -> Array:
        clock = self._clock(times)
        return self._speed * clock + self._waves(clock)[:, 0]

    def poses(self, times: Array) -> Array:
        clock = self._clock(times)
        waves, later = self._waves(clock), self._waves(clock + 1e-3)
        x, y, heading = self.road.place(self._speed * clock + waves[:, 0], waves[:, 1])
        yaw = heading + (later[:, 1] - waves[:, 1]) / (1e-3 * self._speed)
        (cr, cp, cy), (sr, sp, sy) = (f(0.5 * np.array([waves[:, 3], waves[:, 4], yaw])) for f in (np.cos, np.sin))
        quaternions = [sr * cp * cy - cr * sp * sy, cr * sp * cy + sr * cp * sy, cr * cp * sy - sr * sp * cy]
        quaternions.append(cr * cp * cy + sr * sp * sy)
        return poses_from_quaternions(
            np.column_stack([x, y, SENSOR_HEIGHT + waves[:, 2]]), np.column_stack(quaternions)
        )

    def twists(self, times: Array) -> Array:
        """Body twists, by central differences."""
        step = 1e-4
        change = np.linalg.inv(self.poses(times)) @ (self.poses(times + step) - self.poses(times - step)) / (2.0 * step)
        return np.column_stack([change[:, :3, 3], change[:, 2, 1], change[:, 0, 2], change[:, 1, 0]])

    def _waves(self, clock: Array) -> Array:
        return (self._sizes * np.sin(2.0 * np.pi * self._hertz * clock[:, None, None] + self._phases)).sum(axis=1)

    def _clock(self, times: Array) -> Array:
        if self._stop is None:
            return times

        def ramp(start: float) -> Array:  # the integral of a smooth step
            share = np.clip((times - start) / _BRAKING_TIME, 0.0, 1.0)
            return _BRAKING_TIME * (share**3 - 0.5 * share**4) + np.maximum(times - start - _BRAKING_TIME, 0.0)

        return times - ramp(self._stop[0] - _BRAKING_TIME) + ramp(self._stop[0] + self._stop[1])
