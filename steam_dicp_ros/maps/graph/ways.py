"""How well a graph knows one submap's pose against another's."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.graph.edges import Edge, EdgeKind

_LEVER = 30.0  # m at which a turn's variance counts against a position's


class Ways:
    """The surest ways along the edges, from one submap to all others.

    The covariance along a single way is never smaller than that of the whole graph, and is far cheaper.
    """

    def __init__(self, poses: Array, edges: Sequence[Edge], start: int) -> None:
        self._poses, self._start = poses, start
        self._edges = {edge[:2]: edge for edge in edges}
        covariances = np.reshape([edge.covariance for edge in self._edges.values()], (-1, 6, 6))
        lengths = np.einsum("nii,i->n", covariances, np.repeat([1.0, _LEVER**2], 3))
        self._before = dijkstra(_matrix(len(poses), list(self._edges), lengths), False, start, True)[1]

    def edges_to(self, end: int) -> list[Edge]:
        edges = []
        while end != self._start:
            end, after = int(self._before[end]), end
            edges.append(self._edges[min(end, after), max(end, after)])
        return edges

    def covariance(self, end: int) -> Array:
        """Of the start's pose against that of the `end`, in the start's frame."""
        edges = self.edges_to(end)
        to_start = np.linalg.solve(self._poses[self._start], self._poses[[edge.second for edge in edges]])
        adjoints = np.zeros((len(edges), 6, 6))
        adjoints[:, :3, :3] = adjoints[:, 3:, 3:] = to_start[:, :3, :3]
        adjoints[:, :3, 3:] = np.cross(to_start[:, :3, 3, None], to_start[:, :3, :3], axis=1)
        covariances = np.reshape([edge.covariance for edge in edges], (-1, 6, 6))
        return (adjoints @ covariances @ adjoints.transpose(0, 2, 1)).sum(axis=0)


def pieces_of(count: int, edges: Sequence[Edge]) -> Array:
    """For each submap, a number that it shares with those to which odometry or loops tie it."""
    pairs = [edge[:2] for edge in edges if edge.kind in (EdgeKind.ODOMETRY, EdgeKind.LOOP)]
    return connected_components(_matrix(count, pairs, np.ones(len(pairs))), False)[1]


def _matrix(count: int, pairs: Sequence[tuple[int, int]], values: Array) -> csr_matrix:
    return csr_matrix((values, tuple(np.array(pairs, np.int32).reshape(-1, 2).T)), (count, count))
