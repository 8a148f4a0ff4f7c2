import sys
from unittest.mock import MagicMock

import numpy as np
import pytest

from steam_dicp_ros import Mapper, SteamDicpError
from steam_dicp_ros.core.numerics.se3 import exp, inverse
from steam_dicp_ros.maps.graph import loops
from steam_dicp_ros.maps.graph.drift import propagated
from steam_dicp_ros.maps.graph.edges import Edge, EdgeKind, Up
from steam_dicp_ros.maps.graph.loops import LoopFinder, surprise_of
from steam_dicp_ros.maps.graph.pose_graph import PoseGraph
from steam_dicp_ros.maps.graph.ways import Ways
from support.places import path_through

pytest.importorskip("gtsam", reason="the extra `maps` is not installed")

TRUTH = path_through([(0, 0), (300, 0), (300, 150), (0, 150), (0, 0), (200, 0)], step=30.0)
DEVIATIONS = np.repeat([0.15, 0.002], 3)


def edge(first, second, error=(0.0,) * 6, deviations=DEVIATIONS / 10, kind=EdgeKind.LOOP):
    pose = inverse(TRUTH[first]) @ TRUTH[second] @ exp(np.array(error))
    return Edge(first, second, pose, np.diag(deviations**2), kind)


def chain(seed, size=1.0, up=None):
    rng, graph = np.random.default_rng(seed), PoseGraph()
    graph.add_submap(np.eye(4), up)
    for n in range(len(TRUTH) - 1):
        graph.add_submap(edge(n, n + 1, size * rng.normal(0, DEVIATIONS), DEVIATIONS, EdgeKind.ODOMETRY), up)
    return graph


@pytest.mark.parametrize("size", [1.0, 20.0])
def test_loop_by_loop_gives_what_solving_it_all_at_once_does(size):
    graph = chain(0, size)
    for n in range(4):
        graph.add_loop(edge(n, 30 + n))
    np.testing.assert_allclose(graph.poses, graph.solved(graph.edges), atol=0.02 * size)
    np.testing.assert_allclose(graph.poses[30], TRUTH[30], atol=0.1 * size)


def test_the_surprise_of_a_right_loop_is_chi_squared():
    graphs = (chain(seed) for seed in range(40))
    assert 4.5 < np.mean([surprise_of(edge(0, 30), graph.poses, graph.edges) for graph in graphs]) < 7.5


def test_the_covariance_along_a_way_is_that_of_its_steps_and_a_loop_shortens_it():
    graph, expected = chain(0), np.zeros((6, 6))
    for step in graph.edges[:31]:
        expected = propagated(expected, step.pose, step.covariance) - propagated(0 * expected, step.pose, 0 * expected)
    np.testing.assert_allclose(Ways(graph.poses, graph.edges, 31).covariance(0), expected, rtol=1e-4, atol=1e-9)
    graph.add_loop(edge(0, 30))
    assert [one[:2] for one in Ways(graph.poses, graph.edges, 31).edges_to(1)] == [(0, 1), (0, 30), (30, 31)]


@pytest.fixture
def finder_of(monkeypatch):
    monkeypatch.setattr(loops, "headroom", lambda *_: np.inf)
    places = [MagicMock(to_level=np.eye(4))] * len(TRUTH)
    return lambda graph: LoopFinder(MagicMock(repeats=set(), places=places), graph)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("is_inside", [False, True])
def test_one_wrong_loop_changes_nothing(finder_of, seed, is_inside):
    rng, right = np.random.default_rng(seed), [edge(n, 30 + n) for n in range(4)]
    miss = [*rng.choice([-1, 1], 2) * rng.uniform(5, 30, 2), 0, 0, 0, 0]
    wrong = edge(4, 34, miss) if is_inside else edge(int(rng.integers(5)), int(rng.integers(25, 30)), miss)
    graph, clean = chain(seed), chain(seed)
    finder = finder_of(graph)
    for loop in sorted([wrong, *right], key=lambda one: one.second):
        finder.add(loop)
    assert [one[:2] for one in graph.edges if one.kind is EdgeKind.LOOP] == [one[:2] for one in right]
    np.testing.assert_allclose(graph.solved(graph.edges), clean.solved([*clean.edges, *right]), atol=0.01)


def test_a_longer_revisit_takes_back_a_wrong_loop_that_stands_in_its_way(finder_of):
    graph = chain(0)
    finder = finder_of(graph)
    finder.add(edge(0, 30, (4.0, 0, 0, 0, 0, 0)))
    for n in (1, 2):
        finder.add(edge(n, 30 + n))
        assert (np.linalg.norm((graph.poses[n] @ edge(n, 30 + n).pose - graph.poses[30 + n])[:3, 3]) < 0.1) == (n == 2)
    kinds = [loop.kind for revisit in finder.revisits for loop in revisit]
    assert kinds == [EdgeKind.REFUSED_LOOP, EdgeKind.LOOP, EdgeKind.LOOP]


def test_a_loop_corrects_only_what_it_measures():
    graph, loop = chain(0, 0.0), edge(0, 30, (3.0, 0, 0, 0, 0, 0))
    loop.covariance[0, 0] = 1e4
    graph.add_loop(loop)
    np.testing.assert_allclose(graph.poses, TRUTH, atol=2e-3)


def test_gravity_holds_the_tilt():
    up = Up(np.array([0.0, 0.0, 1.0]), 0.005)
    graphs = [[chain(seed, up=given) for seed in range(5)] for given in (up, None)]
    tilts = [[graph.solved(graph.edges)[:, :2, 2] for graph in some] for some in graphs]
    assert np.std(tilts[0], axis=1).mean() < 0.5 * np.std(tilts[1], axis=1).mean()


def test_without_gtsam_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "gtsam", None)
    with pytest.raises(SteamDicpError, match=r"pip install '\.\[maps\]'"):
        Mapper()
