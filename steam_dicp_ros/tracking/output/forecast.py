"""Carrying the newest estimate to the present, between two scans."""

from dataclasses import replace

from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.estimate import Estimate, Health
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.clock.scan_time import ScanTime
from steam_dicp_ros.sensors.imu.measurement import Imu
from steam_dicp_ros.sensors.imu.samples import ImuBuffer
from steam_dicp_ros.tracking.output.base_frame import BaseFrame


class Forecast:
    """It never changes, so one thread may use it while another solves the next scan."""

    def __init__(
        self,
        base: BaseFrame,
        state: SensorState,
        time: ScanTime,
        health: Health,
        unconstrained: Motions,
        unobserved: Motions,
    ) -> None:
        self._step_ns = time.step_ns
        self.stamp_ns = time.header_end_ns  # on the header's clock, as are the times asked for
        self._base, self._state, self._health, self._motions = (
            base.snapshot(),
            state,
            health,
            (unconstrained, unobserved),
        )

    def at(self, stamp_ns: int, imu: Imu | None, samples: ImuBuffer) -> Estimate:
        state, turn_rates = self._state, None
        later_ns = state.stamp_ns + stamp_ns - self.stamp_ns
        velocity = state.twist[:3] + seconds_between(state.stamp_ns, later_ns) * state.acceleration
        if imu is not None and self._health.imu.is_used:
            turn_rates = imu.turn_rates(samples.track(later_ns, self._step_ns), state.stamp_ns, later_ns)
        later = state.carried_to(later_ns, velocity, turn_rates) if stamp_ns > self.stamp_ns else state
        return replace(self._base.estimate(later, self._health, *self._motions), stamp_ns=stamp_ns)
