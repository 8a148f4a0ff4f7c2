"""The maps against brute force."""

from collections import defaultdict

import numpy as np
import pytest

from steam_dicp_ros.sensors.geometry.planes import Matches, fit_planes
from steam_dicp_ros.sensors.geometry.point_map import PointMap
from steam_dicp_ros.sensors.geometry.surfel_map import SurfelMap

near_and_far = pytest.mark.parametrize("origin", [0.0, 250_000.0])


def hillside(rng, count, origin):
    x, y = rng.uniform(-4.0, 4.0, (2, count))
    return np.array([x, y, 0.3 * x + 0.2 * np.sin(y) + rng.normal(0.0, 0.01, count)]) + origin


def matched(layer, points):
    matches = Matches.none(points.shape[1])
    layer.match(points, matches, 0, points.shape[1])
    return matches


def test_plane_fit_is_the_eigen_decomposition():
    rng = np.random.default_rng(1)
    axes = np.array([np.linalg.qr(rng.normal(size=(3, 3)))[0] for _ in range(200)])
    values = np.cumprod(rng.uniform([1e-6, 1.1, 1], [1e-2, 200, 10], (200, 3)), axis=1)
    covariances = (axes * values[:, None]) @ axes.transpose(0, 2, 1)
    planes = fit_planes(np.ascontiguousarray(covariances[(slice(None), *np.triu_indices(3))].T))
    np.testing.assert_allclose(np.abs((axes[:, :, 0] * planes[:3].T).sum(axis=1)), 1.0, atol=1e-6)
    np.testing.assert_allclose(planes[3:].T, values, rtol=1e-3)


def test_a_line_a_point_and_a_ball_give_no_sharp_plane():
    line, point, ball = fit_planes(np.array([[1.0, 0, 0, 0, 0, 0], [0] * 6, [1, 0, 0, 1, 0, 1]]).T.copy()).T
    assert not line.any()
    assert not point.any()
    np.testing.assert_allclose(ball[3:], 1.0, atol=0.03)


@near_and_far
def test_point_map_keeps_and_matches_what_brute_force_does(origin):
    rng, layer, voxels = np.random.default_rng(2), PointMap(1.0, 20, 0.1, 20), defaultdict(list)
    points, queries = hillside(rng, 3000, origin), hillside(rng, 100, origin)
    layer.insert(points)
    for point in points.T:
        voxel = voxels[tuple(np.floor(point))]
        if len(voxel) < 20 and all(np.linalg.norm(point - other) >= 0.1 for other in voxel):
            voxel.append(point)
    kept = np.concatenate(list(voxels.values()))
    np.testing.assert_allclose(layer.points(), kept, atol=1e-6, rtol=0)

    matches = matched(layer, queries)
    for index, query in enumerate(queries.T):
        around = kept[(np.abs(np.floor(kept) - np.floor(query)) <= 1).all(axis=1)]
        nearest = around[np.argsort(np.linalg.norm(around - query, axis=1))[:20]]
        values, vectors = np.linalg.eigh(np.cov(nearest.T))
        low, middle, high = np.sqrt(values)
        assert abs(matches.distances(queries)[index]) == pytest.approx(
            abs(vectors[:, 0] @ (query - nearest[0])), abs=1e-5
        )
        assert matches.planarity[index] == pytest.approx((middle - low) / high, abs=1e-4)
    assert not matched(layer, queries + 50.0).planarity.any()


@near_and_far
def test_surfels_are_the_pca_of_their_voxel(origin):
    rng, layer = np.random.default_rng(3), SurfelMap(1.0, 0.02)
    points, queries = hillside(rng, 6000, origin), hillside(rng, 100, origin)
    for part in np.array_split(points, 5, axis=1):
        layer.insert(part.copy())
    matches, cells = matched(layer, queries), np.floor(layer.table.to_grid @ points)
    assert np.mean(matches.planarity > 0) > 0.85
    for index in np.flatnonzero(matches.planarity):
        members = points[:, (np.floor(layer.table.to_grid @ queries[:, index]) == cells.T).all(axis=1)]
        # A full voxel's normal is fitted again once in eight points.
        normals = [
            np.linalg.eigh(np.cov(members[:, : members.shape[1] - newer]))[1][:, 0]
            for newer in range(8)
            if members.shape[1] - newer > 3
        ]
        expected = np.abs(np.array(normals) @ (queries[:, index] - members.mean(axis=1)))
        assert np.abs(expected - abs(matches.distances(queries)[index])).min() < 1e-4


def test_a_scan_line_is_no_plane_and_a_bush_counts_for_little():
    rng, weights = np.random.default_rng(4), []
    line = np.linspace([0, 0, 0], [3, 1, 0], 300).T + rng.normal(0, 0.01, (3, 300))
    for points in (line, rng.uniform(0, 3, (3, 5000)), hillside(rng, 5000, 0.0)):
        layer = SurfelMap(1.0, 0.02)
        layer.insert(points.copy())
        weights.append(np.mean(1.0 / matched(layer, points.copy()).variances))
    assert weights[0] < 1e-3
    assert 1.0 < weights[1] < 0.01 * weights[2]


def test_a_few_scattered_points_are_rarely_taken_for_a_plane():
    rng, layer = np.random.default_rng(5), SurfelMap(1.0, 0.02)
    points = rng.uniform(0, 12, (3, 8 * 12**3))
    layer.insert(points)
    assert np.mean(matched(layer, points).planarity > 0) < 0.1
