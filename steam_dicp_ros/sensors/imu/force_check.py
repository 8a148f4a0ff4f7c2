"""The accelerometer's unit, from the size of gravity, and its sign, from the lidar's accelerations."""

import math
from collections import deque
from logging import WARNING

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import Notices
from steam_dicp_ros.core.trajectory.curve import Curve, Timeline
from steam_dicp_ros.sensors.evidence import Evidence, log_likelihood_ratio
from steam_dicp_ros.sensors.imu.samples import FORCE, ImuTrack
from steam_dicp_ros.sensors.imu.states import STANDARD_GRAVITY

_MOST_SCANS, _TEST_PERIOD = 100, 4  # that are compared; between two tests
_LEAST_MISFIT = 0.2  # m/s^2: neither sign is asked to do better
_GRAVITY_TOLERANCE = 1.3  # a factor on the mean size of the force
_TELLING_TIME = 1.0  # s; for less, a swinging hand can cancel much of gravity
_UNITS = {"auto": (1.0, STANDARD_GRAVITY), "m/s^2": (1.0,), "g": (STANDARD_GRAVITY,)}
_RIGHT, _OPPOSITE = "right", "opposite"


class ForceCheck:
    def __init__(self, config: Config) -> None:
        self._is_needed, self._notices = config.level_with_gravity, Notices()
        self._units = _UNITS[config.imu_force_unit]
        self._unit = self._size = self._seconds = 0.0
        self._sign = Evidence((_RIGHT, _OPPOSITE))
        self._pairs: deque[Array] = deque(maxlen=_MOST_SCANS)  # the acceleration seen and the force read

    @property
    def scale(self) -> float:
        """From the readings to m/s^2. 0 if they are not to be used."""
        return -self._unit if self._sign.verdict == _OPPOSITE else self._unit

    @property
    def is_verified(self) -> bool:
        return self._sign.verdict is not None

    @property
    def is_suspect(self) -> bool:
        """Whether the opposite sign fits better, though not yet decisively."""
        return not self.is_verified and self._sign.log_odds(_OPPOSITE) > 1.0

    def forget_sign(self) -> None:
        """Begin the test of the sign again, since it was made with other axes or stamps."""
        self._sign = Evidence((_RIGHT, _OPPOSITE))
        self._pairs.clear()

    def test_unit(self, track: ImuTrack, timeline: Timeline) -> None:
        """Find the unit in which the mean size of the force is that of gravity."""
        force = track.means(FORCE, track.seconds(timeline.start_ns), timeline.seconds)[0]
        self._seconds = min(self._seconds + timeline.seconds, 10.0)
        self._size += min(timeline.seconds / self._seconds, 1.0) * (math.hypot(*force) - self._size)
        fitting = (
            unit
            for unit in self._units
            if 1.0 / _GRAVITY_TOLERANCE < unit * self._size / STANDARD_GRAVITY < _GRAVITY_TOLERANCE
        )
        self._unit = next(fitting, 0.0)
        is_sure = self._seconds >= _TELLING_TIME if self._size else self._is_needed
        if not self._unit and is_sure:
            message = f"the accelerometer reads {self._size:.2g} m/s^2, not gravity, so it is not used"
            message += ", and the odometry frame is not levelled" * self._is_needed
            self._notices.once(WARNING, f"{message}. Have its driver give the raw force", "gravity")

    def test_sign(self, track: ImuTrack, curve: Curve) -> None:
        """Compare the force with the acceleration of a solved scan."""
        if not self._unit or self.is_verified:
            return
        (poses, rates), timeline = curve.knots, curve.timeline
        force = track.means(FORCE, track.seconds(timeline.start_ns), timeline.seconds)[0]
        first, last = poses[0, :3, :3], poses[-1, :3, :3]
        change = (last @ rates[-1, :3] - first @ rates[0, :3]) / timeline.seconds
        self._pairs.append(np.array([change, 0.5 * self._unit * (first + last) @ force]))
        if len(self._pairs) % _TEST_PERIOD:
            return
        seen, read = np.moveaxis(np.array(self._pairs) - np.mean(self._pairs, axis=0), 1, 0)  # without gravity
        right, opposite = (float(np.mean((seen - sign * read) ** 2)) + _LEAST_MISFIT**2 for sign in (1, -1))
        if self._sign.restate({_RIGHT: float(log_likelihood_ratio(len(seen), right, opposite))}) == _OPPOSITE:
            self._notices.once(
                WARNING, "the accelerometer has the opposite sign: at rest it must read +9.81 upwards. It is corrected"
            )
