import sys

import numpy as np
import pytest

from steam_dicp_ros import Mapper, SteamDicpError
from steam_dicp_ros.core.numerics.se3 import exp, inverse
from steam_dicp_ros.maps.pose_graph import Edge, optimize
from support.places import path_through

pytest.importorskip("gtsam", reason="the extra `maps` is not installed")

TRUTH = path_through([(0, 0), (300, 0), (300, 150), (0, 150), (0, 0), (200, 0)], step=30.0)
DEVIATIONS = np.repeat([0.15, 0.002], 3)


def edge(first, second, error=(0.0,) * 6, deviations=DEVIATIONS / 10):
    return Edge(first, second, inverse(TRUTH[first]) @ TRUTH[second] @ exp(np.array(error)), np.diag(deviations**-2))


def odometry(rng, size=1.0):
    return [edge(n, n + 1, size * rng.normal(0, DEVIATIONS), DEVIATIONS) for n in range(len(TRUTH) - 1)]


def revisit():
    return [edge(n, 30 + n) for n in range(4)]


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("is_inside", [False, True])
def test_one_wrong_loop_changes_nothing(seed, is_inside):
    rng = np.random.default_rng(seed)
    chain, miss = odometry(rng), [*rng.choice([-1, 1], 2) * rng.uniform(5, 30, 2), 0, 0, 0, 0]
    wrong = edge(4, 34, miss) if is_inside else edge(int(rng.integers(5)), int(rng.integers(25, 30)), miss)
    poses, kept = optimize(np.eye(4), chain, [[wrong, *revisit()]] if is_inside else [[wrong], revisit()], {})
    assert sorted(loop[:2] for loop in kept) == [loop[:2] for loop in revisit()]
    np.testing.assert_allclose(poses, optimize(np.eye(4), chain, [revisit()], {})[0], atol=0.01)


def test_a_lone_loop_that_the_odometry_contradicts_is_refused():
    assert optimize(np.eye(4), odometry(np.random.default_rng(0)), [[edge(0, 30, (40, 0, 0, 0, 0, 0))]], {})[1] == []


def test_loops_that_agree_outvote_an_odometry_that_drifts_more_than_it_says():
    poses, kept = optimize(np.eye(4), odometry(np.random.default_rng(0), 8.0), [revisit()], {})
    assert len(kept) > 1
    np.testing.assert_allclose(poses[30], TRUTH[30], atol=0.5)


def test_a_loop_corrects_only_what_it_measures():
    loop = edge(0, 30, (3.0, 0, 0, 0, 0, 0))
    loop.information[0, 0] = 0.0
    np.testing.assert_allclose(
        optimize(np.eye(4), odometry(np.random.default_rng(0), 0.0), [[loop]], {})[0], TRUTH, atol=1e-3
    )


def test_gravity_holds_the_tilt():
    ups = dict.fromkeys(range(len(TRUTH)), np.array([0.0, 0.0, 1.0]))
    chains = [odometry(np.random.default_rng(seed)) for seed in range(5)]
    tilts = [[np.array(optimize(np.eye(4), one, [], given)[0])[:, :2, 2] for one in chains] for given in (ups, {})]
    assert np.std(tilts[0], axis=1).mean() < 0.5 * np.std(tilts[1], axis=1).mean()


def test_without_gtsam_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "gtsam", None)
    with pytest.raises(SteamDicpError, match=r"pip install '\.\[maps\]'"):
        Mapper()
