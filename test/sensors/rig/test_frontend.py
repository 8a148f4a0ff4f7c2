from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, Odometry, Scan, ScanError
from steam_dicp_ros.core.numerics.voxel_table import EMPTY
from steam_dicp_ros.sensors import sampling
from steam_dicp_ros.tools.simulation.drive import Drive
from support.drives import HIGHWAY, RAYS, STREETS, scan_of


def test_voxel_averages_are_those_of_brute_force():
    rng = np.random.default_rng(0)
    points, times = rng.uniform(-3, 3, (3, 2000)).astype("f4"), rng.random(2000).astype("f4")
    keep = rng.random(2000) < 0.8
    labels, count = sampling.group(sampling.voxel_keys(points, times, keep, 1.0, np.zeros(3), 0.0, 0.0))
    means, picked = sampling.average(labels, count, points, times, times), sampling.pick(labels, count)
    assert count == len(np.unique(np.floor(points[:, keep]), axis=1).T)
    for mean, index in zip(means.T, picked, strict=True):
        members = keep & (np.floor(points.T) == np.floor(points[:, index])).all(axis=1)
        np.testing.assert_allclose(
            mean, [*points[:, members].mean(1), *[times[members].mean()] * 2, members.sum()], atol=1e-5
        )


@pytest.mark.parametrize("count", [0, 1, 32, 5000])
def test_groups_are_numbered_by_first_appearance_and_empty_keys_are_in_none(count):
    rng, numbers = np.random.default_rng(count), {EMPTY: 0}
    keys = np.where(rng.random(count) < 0.1, EMPTY, rng.integers(2 * count + 1, size=count))
    labels, groups = sampling.group(keys)
    assert labels.tolist() == [numbers.setdefault(key, len(numbers)) for key in keys.tolist()]
    assert groups == len(numbers) - 1


def test_thinning_prefers_far_returns_and_visits_every_beam():
    ranges = np.tile(np.array([5.0, 5.0, 50.0, 0.0], "f4"), 25_000)
    beams = (np.arange(100_000) % 4).astype("f4")
    kept = np.bincount(
        sampling.thin_returns(np.zeros((3, 100_000), "f4"), beams, beams, ranges, 9000)[3].astype(int), minlength=4
    )
    np.testing.assert_allclose(kept, [1500, 1500, 6000, 0], rtol=0.02)


def test_nothing_outside_the_range_limits_is_used():
    frame = Odometry(Config(min_range=8.0, max_range=40.0)).prepare(scan_of(STREETS, 0)).frame
    ranges = np.linalg.norm(frame.map_points.vectors, axis=0)
    assert 7.9 < ranges.min() < 8.5
    assert 39.0 < ranges.max() <= 40.0


@pytest.mark.parametrize("noise", [0.03, 0.13])
@pytest.mark.parametrize("seed", range(4))
def test_the_first_scan_gives_the_velocity_though_most_returns_are_trucks(seed, noise):
    drive = Drive("convoy", seed, RAYS, doppler_noise=noise)
    scan, moving = drive.labelled_scan(0)
    ego = Odometry().prepare(scan).frame.ego
    assert moving.mean() > 0.7
    assert ego.velocity[0] == pytest.approx(drive.twists([scan.stamp_ns + round(ego.time * 1e9)])[0, 0], abs=2 * noise)
    assert 0.7 * noise < ego.noise < 1.6 * noise


@pytest.mark.parametrize("noise", [0.03, 0.13])
def test_moving_points_are_found_and_static_ones_are_not_called_moving(noise):
    drive, odometry, counts = replace(HIGHWAY, doppler_noise=noise), Odometry(), np.zeros(3)
    for index in range(0, 100, 10):
        scan, truth = drive.labelled_scan(index)
        odometry.process(scan)
        found = odometry.moving_mask()
        counts += (found & truth).sum(), found.sum(), truth.sum()
    assert counts[0] / counts[1] > 0.98
    assert counts[0] / counts[2] > 0.95


def test_moving_points_stay_out_of_the_map():
    drive = Drive("convoy", 0, RAYS)

    def points_on_trucks(**settings):
        odometry = Odometry(Config(**settings))
        odometry.process(scan_of(drive, 0))
        _, y, z = np.vstack([odometry.local_map(), odometry.keypoints()]).T
        return np.count_nonzero((np.abs(y) < 3.0) & (z > -1.0))

    assert points_on_trucks() <= 1  # a wild Doppler value can pass for static
    assert points_on_trucks(remove_moving_points=False) > 50


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((1.5, np.zeros((2, 3))), "stamp_ns must be an integer"),
        ((0, np.zeros((2, 4))), r"shape \(N, 3\)"),
        ((0, np.zeros((2, 3)), np.zeros(3)), "time_offsets must have the shape"),
        ((0, [["a", "b", "c"]]), "array of numbers"),
        ((0, np.zeros((5_000_001, 3), "f4")), "the limit is 5,000,000"),
    ],
)
def test_a_wrong_scan_names_its_fault(arguments, cause):
    with pytest.raises(ScanError, match=cause):
        Scan(*arguments)
