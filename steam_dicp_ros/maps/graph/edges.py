"""What a map's graph consists of, apart from its solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.rotations import about_axes
from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.earth.geodesy import LocalFrame
from steam_dicp_ros.maps.earth.projection import ProjectedFrame
from steam_dicp_ros.maps.graph.drift import propagated

_LEAST_COVARIANCE = 1e-10 * np.eye(6)  # so that no edge is exact


class EdgeKind(IntEnum):
    """The values are those in a saved map."""

    ODOMETRY = 0
    BREAK = 1  # the odometry lost its track, or began again
    LOOP = 2
    REFUSED_LOOP = 3  # it has no effect


class Edge(NamedTuple):
    first: int  # two submaps
    second: int
    pose: Array  # T_first_second
    covariance: Array  # of a step from it, in the second's frame: position, then rotation
    kind: EdgeKind


class Up(NamedTuple):
    direction: Array  # against gravity, in a submap's frame
    deviation: float  # rad


class Fixes(NamedTuple):
    """GNSS fixes as the graph takes them. Each has a row in every array."""

    submaps: Array
    antennas: Array  # (N, 3), in that submap's frame
    positions: Array  # east, north and up
    deviations: Array  # of those, widened for what each fix shares with its neighbours, and for doubt
    is_believed: Array


NO_FIXES = Fixes(np.empty(0, np.int64), np.empty((0, 3)), np.empty((0, 3)), np.empty((0, 3)), np.empty(0, bool))


class Placement(NamedTuple):
    """Of a map whose frame is east, north and up."""

    origin: tuple[float, ...]  # latitude, longitude (degrees) and altitude (m)
    fixes: Fixes
    covariances: Array  # (submaps, 6, 6): of a step from each one's pose, against the earth
    projector: dict[str, Any] | None = None  # of an imported map, whose frame is then that projection's

    def frame(self) -> LocalFrame:
        return LocalFrame(self.origin) if self.projector is None else ProjectedFrame(self.projector)

    def covariance_at(self, submap_poses: Array, pose: Array) -> Array:
        """The nearest submap's, about the map's axes."""
        nearest = np.argmin(np.linalg.norm(submap_poses[:, :3, 3] - pose[:3, 3], axis=1))
        return about_axes(submap_poses[nearest], self.covariances[nearest])


@dataclass(frozen=True, eq=False)
class Graph:
    """All that it takes to work out the submaps' poses again, with more edges or other measurements."""

    edges: list[Edge]
    ups: dict[int, Up]  # of the submaps that had an accelerometer
    stamps_ns: Array  # (N, 2): of each submap's first and last scan. Zero where they are not known
    drives: Array  # (N,): the number of the drive that each is from
    placement: Placement | None = None
    frame_id: str = ""  # of the map that it extends, whose frame it has

    @classmethod
    def along(cls, poses: Sequence[Array] | Array) -> "Graph":
        """For a map that has only its poses: one drive, with the usual drift."""
        steps = [inverse(first) @ second for first, second in zip(poses, poses[1:], strict=False)]
        edges = [
            Edge(index, index + 1, step, propagated(_LEAST_COVARIANCE, step, _LEAST_COVARIANCE), EdgeKind.ODOMETRY)
            for index, step in enumerate(steps)
        ]
        return cls(edges, {}, np.zeros((len(poses), 2), np.int64), np.zeros(len(poses), np.int64))
