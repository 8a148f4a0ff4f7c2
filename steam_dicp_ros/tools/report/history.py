"""What a run keeps of each scan, for its report."""

from dataclasses import dataclass, field

import numpy as np

from steam_dicp_ros.calibration import Calibration, SensorCalibration
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.estimate import Estimate

_LONGEST_PAUSE = 30.0  # s; the report shows a longer one as a scan's time
_CALIBRATION_POINTS = 200


@dataclass
class History:
    """A few numbers for each scan."""

    stamps_ns: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)  # since the first scan, without the jumps of the clock
    positions: list[Array] = field(default_factory=list)
    speeds: list[float] = field(default_factory=list)
    inliers: list[int] = field(default_factory=list)
    unconstrained: list[int] = field(default_factory=list)
    states: list[str] = field(default_factory=list)
    doppler: list[str] = field(default_factory=list)
    imu: list[str] = field(default_factory=list)
    wheels: list[str] = field(default_factory=list)
    lidars: dict[str, list[str]] = field(default_factory=dict)  # the states of each, if there are several
    lidar_doppler: dict[str, list[str]] = field(default_factory=dict)
    milliseconds: list[float] = field(default_factory=list)
    calibrations: dict[str, list[tuple[float, SensorCalibration]]] = field(default_factory=dict)  # with their times

    def add_calibration(self, calibration: Calibration) -> None:
        """At the newest scan. The longer the drive, the fewer are kept."""
        now = self.seconds[-1]
        for sensor in calibration.sensors:
            kept = self.calibrations.setdefault(sensor.name, [])
            if len(kept) > 1 and kept[-1][0] - kept[-2][0] < now / _CALIBRATION_POINTS:
                kept.pop()
            if not kept or kept[-1][1] is not sensor:
                kept.append((now, sensor))

    def add(self, estimate: Estimate, milliseconds: float) -> None:
        step = (estimate.stamp_ns - self.stamps_ns[-1]) * 1e-9 if self.stamps_ns else 0.0
        self.seconds.append(self.seconds[-1] + (step if 0.0 < step < _LONGEST_PAUSE else 0.1) if self.seconds else 0.0)
        self.stamps_ns.append(estimate.stamp_ns)
        self.positions.append(estimate.pose[:3, 3].copy())
        self.speeds.append(float(np.linalg.norm(estimate.twist[:3])))
        self.inliers.append(estimate.health.inliers)
        self.unconstrained.append(len(estimate.health.unconstrained))
        self.states.append(estimate.health.state.value)
        self.doppler.append(estimate.health.doppler.value)
        self.imu.append(estimate.health.imu.value)
        self.wheels.append(estimate.health.wheels.value)
        for lidar in estimate.health.lidars:
            self.lidars.setdefault(lidar.name, []).append(lidar.state.value)
            self.lidar_doppler.setdefault(lidar.name, []).append(lidar.doppler.value)
        self.milliseconds.append(milliseconds)
