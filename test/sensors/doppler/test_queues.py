"""Traffic that creeps within the noise of one return. All scans are simulated."""

import numpy as np
import pytest

from steam_dicp_ros.sensors.doppler.ego_velocity import EgoVelocityTracker

NOISE, VELOCITY = 0.1, np.array([1.5, 0.0, 0.0])


def hemmed_in(rng, creep, road_end):
    """A fifth of the returns are road. The rest are on the back of a truck, and on one to each side."""
    road = rng.uniform([3.0, -3.0, -1.8], [road_end, 3.0, -1.8], (2000, 3))
    back = rng.uniform([12.0, -1.2, -1.4], [12.0, 1.2, 2.0], (2000, 3))
    sides = rng.uniform([3.0, 3.0, -1.4], [20.0, 3.0, 2.0], (6000, 3))
    sides[::2, 1] *= -1.0
    points, speeds = np.vstack([road, back, sides]), np.repeat([0.0, creep], [2000, 8000])
    ranges = np.linalg.norm(points, axis=1)
    doppler = (speeds * points[:, 0] - points @ VELOCITY) / ranges + rng.normal(0.0, NOISE, len(points))
    rows = np.vstack([points.T, rng.uniform(0.0, 0.1, len(points)), doppler, ranges])
    return np.ascontiguousarray(rows[:, rng.permutation(len(points))], np.float32)


def last_velocity(seed, creep, road_end=12.0, scans=10):
    rng, tracker = np.random.default_rng(seed), EgoVelocityTracker()
    return [tracker.update(index * 10**8, hemmed_in(rng, creep, road_end), np.eye(3)[2]) for index in range(scans)][-1]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("creep", [-0.3, 0.3, 0.5])
def test_the_road_gives_the_velocity_and_the_noise_among_creeping_trucks(seed, creep):
    ego = last_velocity(seed, creep)
    assert ego.in_queue
    assert ego.velocity[0] == pytest.approx(VELOCITY[0], abs=0.05)
    assert ego.noise == pytest.approx(NOISE, rel=0.25)


@pytest.mark.parametrize(("road_end", "is_hemmed_in"), [(10.0, True), (40.0, False)])
def test_it_knows_when_a_queue_hides_the_road(road_end, is_hemmed_in):
    assert last_velocity(0, 0.5, road_end, 30).is_hemmed_in == is_hemmed_in


@pytest.mark.parametrize("seed", range(4))
def test_parked_trucks_are_no_queue(seed):
    ego = last_velocity(seed, 0.0)
    assert not ego.in_queue
    assert ego.velocity[0] == pytest.approx(VELOCITY[0], abs=0.03)


def test_the_less_road_there_is_the_sooner_it_doubts():
    assert last_velocity(0, 0.5, 10.0, 5).is_hemmed_in
    assert not last_velocity(0, 0.5, 16.0, 5).is_hemmed_in
