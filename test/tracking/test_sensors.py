"""A new sensor takes one class with its factor, and one entry in the list. Here it is a speedometer with an offset."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from steam_dicp_ros import Config, InputError, Odometry
from steam_dicp_ros.core.trajectory.knots import KNOT_SIZE, VELOCITY
from steam_dicp_ros.sensors.bias import Bias
from steam_dicp_ros.sensors.observability import Observed
from steam_dicp_ros.sensors.sensor import Sensor, SensorFactor
from steam_dicp_ros.tools.simulation.drive import Drive
from steam_dicp_ros.tracking import sensors
from support.drives import RAYS, STREETS, TUNNEL, scans_of, score, states_of

OFFSET, SIGMA = 0.4, 0.02  # m/s
BRAKING = Drive("streets", seed=5, rays=RAYS, stop=(3.0, 5.0))


class Speed(NamedTuple):
    stamp_ns: int
    forward: float


class SpeedFactor(SensorFactor):
    """e = v_x + offset - reading, at each knot but the first."""

    observed = Observed(velocity_axes=np.eye(3)[:1])

    def __init__(self, readings, bias_slice):
        self.readings, self.bias_slice = readings, bias_slice

    def add_to(self, system, curve, bias, prediction_sigma):
        for knot in range(1, len(self.readings)):
            row = np.zeros(len(system) + 1)
            row[knot * KNOT_SIZE + VELOCITY] = row[-2] = 1.0
            row[-1] = curve.knots.rates[knot, 0] + bias[0] - self.readings[knot]
            system += np.outer(row[:-1], row) / SIGMA**2


class Speedometer(Sensor):
    reading_type, deviation = Speed, 1.0

    def restart(self):
        self.biases = [Bias(np.array([[self.deviation**2]]))]

    def clear_readings(self):
        self.readings = []

    def add(self, reading):
        self.readings.append(reading)

    def measure(self, context):
        timeline = context.timeline
        speeds = self.speeds(timeline.start_ns, timeline.end_ns, timeline.intervals + 1)
        return [SpeedFactor(speeds, self.biases[0].place)] if self.readings else []

    def predict(self, prediction, frames):
        velocities = prediction.velocities.copy()
        if self.readings:
            speeds = self.speeds(prediction.start_ns, prediction.end_ns, len(velocities))
            velocities[:, 0] = speeds - self.biases[0].value
        return prediction._replace(velocities=velocities)

    def speeds(self, start_ns, end_ns, count):
        return self.readings and np.interp(np.linspace(start_ns, end_ns, count), *np.array(self.readings, float).T)


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setattr(sensors, "SENSORS", [Speedometer, *sensors.SENSORS])


def odometry_with_speeds(drive, offset=OFFSET, **settings):
    odometry, stamps = Odometry(Config(**settings)), scans_of(drive, 1)[0].stamp_ns + 20_000_000 * np.arange(-5, 300)
    for stamp_ns, twist in zip(stamps, drive.twists(stamps), strict=True):
        odometry.add_reading(Speed(int(stamp_ns), twist[0] + offset))
    return odometry


def travel_error(drive, earlier, later):
    true = drive.poses(np.array([earlier.stamp_ns, later.stamp_ns]))
    return abs(np.linalg.solve(earlier.pose, later.pose)[0, 3] - np.linalg.solve(*true)[0, 3])


def test_its_offset_is_learned_and_kept_across_a_gap():
    odometry, estimates, offsets = odometry_with_speeds(STREETS), [], []
    for scan in scans_of(STREETS, 15) + scans_of(STREETS, 26, 23):
        estimates.append(odometry.process(scan))
        offsets.append(odometry._sensors.find(Speedometer).biases[0].value[0])
    np.testing.assert_allclose(offsets[10:], OFFSET, atol=0.02)
    assert score(STREETS, estimates)["final_error_m"] < 0.1


def test_it_carries_the_pose_while_no_scans_come():
    errors = []
    for odometry in (odometry_with_speeds(BRAKING, max_gap=3.0), Odometry(Config(max_gap=3.0))):
        last = [odometry.process(scan) for scan in scans_of(BRAKING, 20)][-1]
        errors.append(travel_error(BRAKING, last, odometry.predict(last.stamp_ns + 25 * 10**8)))
    assert errors[0] < 0.15 and errors[1] > 2.0


def test_it_holds_a_tunnel_without_doppler_also_across_a_gap(monkeypatch):
    monkeypatch.setattr(Speedometer, "deviation", 0.01)
    odometry = odometry_with_speeds(TUNNEL, offset=0.0, use_doppler=False)
    estimates = [odometry.process(scan) for scan in scans_of(TUNNEL, 15) + scans_of(TUNNEL, 40, 35)]
    assert travel_error(TUNNEL, estimates[0], estimates[-1]) < 0.5
    assert states_of(estimates)[14:16] == ["tracking", "recovering"]


def test_a_reading_that_no_sensor_takes_is_refused():
    with pytest.raises(InputError, match="type tuple; they take Speed, WheelSample, ImuSample"):
        Odometry().add_reading((0, 1.0))


def test_only_the_list_names_a_sensor():
    naming = re.compile(r"doppler|\bimu|gyro|accelerometer", re.IGNORECASE)
    files = Path(sensors.__file__).parent.rglob("*.py")
    assert [file.name for file in files if naming.search(file.read_text())] == ["sensors.py"]
