"""The node's counters, and the /diagnostics status made of them."""

import threading
import time
from collections import deque
from collections.abc import Callable

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from steam_dicp_ros.calibration import Calibration
from steam_dicp_ros.core.trajectory.motions import axis_names
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.estimate import Health
from steam_dicp_ros.io.calibration_file import (
    describe_calibration,
    describe_pointing,
    describe_unobserved,
    describe_wheels,
)
from steam_dicp_ros.io.skips import Skips

_SILENCE = 2.0  # s


class Statistics:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._skips, self._received, self._processed = Skips(), 0, 0
        self._arrivals: deque[float] = deque(maxlen=20)
        self._timings: deque[tuple[float, float]] = deque(maxlen=10)
        self._heard = time.monotonic()
        self._health: Health | None = None
        self._trouble = ""  # since the last status, so that a brief fault is not missed
        self._reported = 0, 0

    def add_arrival(self) -> None:
        self._heard = time.monotonic()
        self._arrivals.append(self._heard)
        self._received += 1

    def add_rejection(self, error: ScanError, topic: str = "") -> None:
        self._skips.add(ScanError(f"on {topic}, {error}") if topic else error)

    def add_estimate(self, health: Health, processing: float, delay: float) -> None:
        with self._lock:
            self._health, self._processed = health, self._processed + 1
            self._timings.append((processing, delay))
            if health.state.is_fault:
                self._trouble = f"{health.state.value}: {health.message}"

    def add_coasting(self, health: Health) -> None:
        """Of a pose that no scan has given."""
        with self._lock:
            self._health, self._trouble = health if self._timings else None, f"{health.state.value}: {health.message}"

    @property
    def silent(self) -> bool:
        return time.monotonic() - self._heard > _SILENCE

    def status(self, dropped: int, why_silent: Callable[[], str], failure: str, warning: str) -> DiagnosticStatus:
        with self._lock:
            health, timings, trouble, self._trouble = self._health, list(self._timings), self._trouble, ""
        warnings = [trouble, warning]
        if dropped > self._reported[0]:
            warnings.append(f"overloaded: dropped {dropped - self._reported[0]} scan(s)")
        if self._skips.total > self._reported[1]:
            warnings.append(f"rejected {self._skips.total - self._reported[1]} scan(s): {self._skips.last}")
        if health is not None and not health.state.is_fault and not trouble:
            warnings.append(health.message)
        self._reported = dropped, self._skips.total

        level, message = DiagnosticStatus.OK, "waiting for the first scan" if health is None else health.state.value
        if failure:
            level, message = DiagnosticStatus.ERROR, f"the estimator failed: {failure.strip().splitlines()[-1]}"
        elif self.silent:
            level, message = DiagnosticStatus.ERROR, why_silent()
        elif any(warnings):
            level, message = DiagnosticStatus.WARN, "; ".join(filter(None, warnings))
        values = {
            "input_rate_hz": f"{self._rate():.1f}",
            "received_scans": self._received,
            "processed_scans": self._processed,
            "dropped_scans": dropped,
            "rejected_scans": self._skips.total,
            "last_rejection": self._skips.last,
            "tracking_state": "waiting" if health is None else health.state.value,
        }
        if health is not None:
            processing, delay = 1e3 * np.mean(timings, axis=0)
            values |= {
                "processing_time_ms": f"{processing:.1f}",
                "delay_ms": f"{delay:.1f}",
                "keypoints": health.keypoints,
                "inliers": health.inliers,
                "doppler_in_use": str(health.doppler_used).lower(),
                "doppler_state": health.doppler.value,
                "doppler_noise": f"{health.doppler_noise:.3f}",
                "unconstrained_directions": axis_names(health.unconstrained) or "none",
                "imu_state": health.imu.value,
                "wheel_state": health.wheels.value,
            }
            for lidar in health.lidars:
                values |= {
                    f"lidar_state {lidar.name}": lidar.state.value,
                    f"doppler_state {lidar.name}": lidar.doppler.value,
                }
        return DiagnosticStatus(
            level=level, message=message, values=[KeyValue(key=k, value=str(v)) for k, v in values.items()]
        )

    def _rate(self) -> float:
        if self.silent or len(self._arrivals) < 2:
            return 0.0
        return (len(self._arrivals) - 1) / max(self._arrivals[-1] - self._arrivals[0], 1e-6)


def calibration_values(calibration: Calibration) -> list[KeyValue]:
    values = [
        KeyValue(key=f"{key} {sensor.name}", value=value)
        for sensor in calibration.sensors
        for key, value in {
            "mount": str([round(value, 5) + 0.0 for value in sensor.mount]),
            "time_offset": f"{sensor.time_offset:.4f}",
            "correction": describe_calibration(sensor),
            "unobserved": describe_unobserved(sensor),
        }.items()
    ]
    if (pointing := calibration.pointing) is not None:
        values.append(KeyValue(key="elevation_offset", value=f"{pointing.elevation_offset:.5f}"))
        values.append(KeyValue(key="correction elevation", value=describe_pointing(pointing)))
    if (wheels := calibration.wheels) is not None:
        values.append(KeyValue(key="correction wheels", value=describe_wheels(wheels)))
    return values
