"""A new measurement takes one class with its factor, and one entry in the registry."""

import numpy as np

from steam_dicp_ros.core.solver.segment import Factor
from steam_dicp_ros.core.trajectory.knots import VELOCITY
from steam_dicp_ros.sensors.measurement import BiasPrior, Measurement
from steam_dicp_ros.tracking import measurements as registry
from support.drives import STREETS, scans_of, score, track

OFFSET, SIGMA = 0.4, 0.05


class SpeedFactor(Factor):
    """e = v_x + bias - reading, at the scan's end."""

    def __init__(self, reading, bias_slice):
        self.reading, self.bias_slice = reading, bias_slice

    def add_to(self, system, curve, bias, prediction_sigma):
        row = np.zeros(len(system) + 1)
        row[(len(curve.knots.poses) - 1) * curve.knots.knot_size + VELOCITY] = row[-2] = 1.0
        row[-1] = curve.knots.rates[-1, 0] + bias[0] - self.reading
        system += np.outer(row[:-1], row) / SIGMA**2


def test_a_speedometer_with_an_offset_is_calibrated_also_across_a_gap(monkeypatch):
    offsets = []

    class Speedometer(Measurement):
        def bias_prior(self, frame):
            return self.last_bias or BiasPrior.around_zero(np.eye(1))

        def factor(self, context):
            offsets.append(context.bias[0])
            return SpeedFactor(STREETS.twists([context.frame.end_ns])[0, 0] + OFFSET, self.bias_slice)

    monkeypatch.setattr(registry, "MEASUREMENTS", [*registry.MEASUREMENTS, Speedometer])
    estimates = track(scans_of(STREETS, 15) + scans_of(STREETS, 26, 23))
    np.testing.assert_allclose(offsets[10:], OFFSET, atol=0.02)
    assert score(STREETS, estimates)["final_error_m"] < 0.1
