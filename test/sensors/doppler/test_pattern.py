import numpy as np
import pytest

from steam_dicp_ros.sensors.doppler.cells import DopplerPattern
from steam_dicp_ros.sensors.doppler.ego_velocity import EgoVelocity
from steam_dicp_ros.tools.simulation.lidars import unit_vectors

CELLS, NOISE = 200, 0.1


@pytest.mark.parametrize("seed", range(3))
def test_ten_minutes_of_learning_the_cells_biases_change_no_velocity(seed):
    rng, pattern = np.random.default_rng(seed), DopplerPattern(learning=True)
    directions = unit_vectors(rng.uniform(-1.0, 1.0, CELLS), rng.uniform(-0.2, 0.1, CELLS)).T
    times, bias = np.sort(rng.uniform(0.0, 0.1, CELLS)), rng.normal(0.0, 0.05, CELLS)
    ego, shifts = EgoVelocity(np.array([25.0, 0.0, 0.0]), np.zeros(3), 0.05, NOISE), []
    # Some cells are often hidden, and so learn at another rate; some often hold a slow mover.
    visibility, mover_share = rng.uniform(0.05, 1.0, CELLS), 0.3 * (directions[2] > 0.0)
    for scan in range(6000):
        counts = rng.integers(1, 60, CELLS)
        errors = bias + NOISE * rng.normal(size=CELLS) / np.sqrt(counts) + 0.15 * (rng.random(CELLS) < mover_share)
        doppler = errors - ego.velocity @ directions
        seen = (rng.random(CELLS) < visibility) | (scan % 1000 == 999)
        cells = np.vstack([directions, times, doppler, counts, np.full(CELLS, 40.0), np.arange(CELLS)])
        corrected = pattern.measurements(np.ascontiguousarray(cells[:, seen]), scan * 10**8, ego)[0]
        if seen.all():
            shifts.append(np.linalg.lstsq(directions.T, corrected.doppler - doppler, rcond=None)[0])
    assert np.abs(shifts).max() < 0.01
