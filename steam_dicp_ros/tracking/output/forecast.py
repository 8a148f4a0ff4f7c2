"""Carrying the newest estimate to the present, between two scans."""

from copy import copy
from dataclasses import replace

import numpy as np

from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.estimate import Estimate, Health
from steam_dicp_ros.sensors.clock.scan_time import ScanTime
from steam_dicp_ros.tracking.output.base_frame import BaseFrame
from steam_dicp_ros.tracking.sensors import Sensors


class Forecast:
    """It never changes, so one thread may use it while another solves the next scan."""

    def __init__(self, base: BaseFrame, state: SensorState, time: ScanTime, health: Health, *motions: Motions) -> None:
        """The `motions` are those that `BaseFrame.estimate` takes."""
        self.stamp_ns, self._step_ns = time.header_end_ns, time.step_ns  # the times asked for are on the header's clock
        self._base, self._state, self._health, self._motions = copy(base), state, health, motions

    def at(self, stamp_ns: int, sensors: Sensors) -> Estimate:
        later = state = self._state
        if stamp_ns > self.stamp_ns:
            guess = state.guess(state.stamp_ns + stamp_ns - self.stamp_ns, self._step_ns)
            gained = np.linspace(0.0, guess.seconds, len(guess.velocities))[:, None] * state.acceleration
            later = state.carried(sensors.predict(guess._replace(velocities=guess.velocities + gained), ()))
        return replace(self._base.estimate(later, self._health, *self._motions), stamp_ns=stamp_ns)
