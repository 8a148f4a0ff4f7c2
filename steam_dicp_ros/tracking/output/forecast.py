"""Carrying the newest estimate to the present, between two scans."""

from dataclasses import replace

import numpy as np

from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.estimate import Estimate, Health, TrackingState
from steam_dicp_ros.sensors.clock.scan_time import ScanTime
from steam_dicp_ros.tracking.output.base_frame import BaseFrame
from steam_dicp_ros.tracking.sensors import Sensors


class Forecast:
    """It never changes, so one thread may use it while another solves the next scan."""

    def __init__(self, base: BaseFrame, state: SensorState, time: ScanTime, health: Health, *motions: Motions) -> None:
        """The `motions` are those that `BaseFrame.estimate` takes."""
        self.stamp_ns, self._step_ns = time.header_end_ns, time.step_ns  # the times asked for are on the header's clock
        self._base, self._state, self._health, self._motions = base, state, health, motions

    def at(self, stamp_ns: int, sensors: Sensors, max_gap: float) -> Estimate | None:
        """Beyond `max_gap` seconds it is coasting, and None unless a sensor measures the velocity."""
        later, health, state = self._state, self._health, self._state
        if stamp_ns > self.stamp_ns:
            guess = state.guess(state.stamp_ns + stamp_ns - self.stamp_ns, self._step_ns)
            gained = np.linspace(0.0, guess.seconds, len(guess.velocities))[:, None] * state.acceleration
            prediction = sensors.predict(guess._replace(velocities=guess.velocities + gained), ())
            if stamp_ns - self.stamp_ns > 1e9 * max_gap:
                if prediction.velocity_deviation is None:
                    return None
                message = f"no scan for {guess.seconds:.0f} s, so the other sensors carry the pose"
                health = replace(health, state=TrackingState.COASTING, message=message, standstill=False)
            later = state.carried(prediction)
        return replace(self._base.estimate(later, health, *self._motions), stamp_ns=stamp_ns)
