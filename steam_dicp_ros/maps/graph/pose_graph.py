"""The submaps' poses that best fit the odometry, the loops and gravity, kept up to date by GTSAM's iSAM2."""

import platform
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module, metadata
from typing import Any, NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.se3 import between, inverse, retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import SteamDicpError
from steam_dicp_ros.maps.earth.alignment import levelling
from steam_dicp_ros.maps.earth.geodesy import up_at
from steam_dicp_ros.maps.graph.edges import Edge, EdgeKind, Up
from steam_dicp_ros.maps.graph.ways import pieces_of

_TO_GTSAM = np.ix_([3, 4, 5, 0, 1, 2], [3, 4, 5, 0, 1, 2])  # which has the rotation first
_ANCHOR_DEVIATION = 1e-4  # m and rad, of the first pose
_RELINEARIZED = 0.1  # m or rad that a pose has moved
_SMALL_SHIFT, _STEPS_OF_A_SHIFT = 1.0, 3  # m by which a loop moves a submap, from which it takes that many steps
_LARGEST_TURN = 0.1  # rad by which a loop may turn a submap: beyond that, undamped steps may diverge
_WAITING_SUBMAPS = 5  # that the odometry alone places, before the solver is asked
_MOST_ITERATIONS, _CONVERGED = 50, 1e-5  # the second is the error's relative decrease


def require_gtsam() -> Any:
    """The module. Raises `SteamDicpError`, with the cure, if none is installed that works."""
    cure = "In the project's folder, run pip install '.[maps]', or beside a ROS 2, pip install -r requirements-maps.txt"
    if sys.version_info < (3, 11) and platform.machine() != "x86_64":
        cure = "It has no release for Python 3.10 on this processor: make the map elsewhere, or with a later Python"
    if sys.version_info >= (3, 15):
        cure = "Run pip install gtsam. If it has no release for this Python yet, make the map with 3.14 or earlier"
    try:
        with suppress(metadata.PackageNotFoundError):  # then it was built from source
            if (version := metadata.version("gtsam")).startswith("4.2") and not np.__version__.startswith("1."):
                raise ImportError(f"its version {version} crashes beside NumPy {np.__version__}")
        return import_module("gtsam")
    except ImportError as error:
        raise SteamDicpError(f"making a map needs GTSAM ({error}). {cure}. All else works without it.") from None


class Prior(NamedTuple):
    """On a submap's pose, as a step from another."""

    submap: int
    pose: Array
    covariance: Array
    step: Array


class PoseGraph:
    """The first submap stays where it is, unless gravity tilts it: then the map's z points up."""

    def __init__(self, is_curved: bool = True) -> None:
        """`is_curved` if priors are east, north and up from one origin, so that up leans as the earth curves."""
        self._is_curved = is_curved
        self.poses = np.empty((0, 4, 4))  # T_map_submap
        self.edges: list[Edge] = []  # without refused loops
        self.ups: dict[int, Up] = {}  # of the submaps that have one
        self._gtsam, self._anchor = require_gtsam(), np.eye(4)
        self._solver: Any = None
        self._solved_poses = self._solved_edges = 0  # how many of each the solver has

    def add_submap(self, link: Edge | Array, up: Up | None) -> None:
        """`link` is the edge that leads to it, or the pose of the first."""
        index, edges = len(self.poses), [link] if isinstance(link, Edge) else []
        pose = self.poses[link.first] @ link.pose if isinstance(link, Edge) else link
        self.poses, self.edges = np.append(self.poses, [pose], axis=0), self.edges + edges
        self._anchor = self._anchor if index else pose
        self.ups |= {} if up is None else {index: up}
        if list(self.ups) == [index]:
            self._level(pose[:3, :3] @ self.ups[index].direction)
        if not index or list(self.ups) == [index]:
            self._start_solver()
        elif len(self.poses) - self._solved_poses >= _WAITING_SUBMAPS:
            self._update(1)

    def add_loop(self, loop: Edge) -> None:
        pieces, closed = pieces_of(len(self.poses), self.edges), self.poses[loop.first] @ loop.pose
        metres, radians = np.linalg.norm(between(self.poses[loop.second], closed).reshape(2, 3), axis=1)
        if is_joining := pieces[loop.first] != pieces[loop.second]:
            shift, is_rooted = closed @ inverse(self.poses[loop.second]), pieces[loop.second] == pieces[0]
            moved, self.poses = pieces == pieces[loop.first if is_rooted else loop.second], self.poses.copy()
            self.poses[moved] = (inverse(shift) if is_rooted else shift) @ self.poses[moved]
        if radians > _LARGEST_TURN or is_joining:
            self.replace_edges([*self.edges, loop])
        else:
            self.edges = [*self.edges, loop]
            self._update(_STEPS_OF_A_SHIFT if metres > _SMALL_SHIFT else 1)

    def replace_edges(self, edges: Sequence[Edge]) -> None:
        self.edges, self.poses = list(edges), self.solved(edges)
        self._start_solver()

    def solved(self, edges: Sequence[Edge], start: Array | None = None, priors: Sequence[Prior] = ()) -> Array:
        """The poses that these edges give in place of the graph's own. `priors` replace the first one's anchor."""
        optimizer = self._gtsam.LevenbergMarquardtOptimizer(*self._problem(edges, 0, start, priors))
        for _ in range(_MOST_ITERATIONS):  # one at a time, since GTSAM holds Python's lock while it works
            error = optimizer.error()
            optimizer.iterate()
            if error - optimizer.error() <= _CONVERGED * error:
                break
        return self._poses_in(optimizer.values())

    def _level(self, up: Array) -> None:
        """Turn the map about its first position, by the least angle that takes `up` to its z axis."""
        turn = np.eye(4)
        turn[:3, :3] = levelling(up)
        turn[:3, 3] = self._anchor[:3, 3] - turn[:3, :3] @ self._anchor[:3, 3]
        self.poses, self._anchor = turn @ self.poses, turn @ self._anchor

    def _start_solver(self) -> None:
        parameters = self._gtsam.ISAM2Params()
        parameters.setFactorization("QR")  # a break is a million times as loose as a loop
        parameters.setRelinearizeThreshold(_RELINEARIZED)
        parameters.relinearizeSkip = 1
        self._solver, self._solved_poses, self._solved_edges = self._gtsam.ISAM2(parameters), 0, 0
        self._update(1)

    def _update(self, steps: int) -> None:
        """Hand the solver what it does not have yet."""
        self._solver.update(*self._problem(self.edges[self._solved_edges :], self._solved_poses))
        self._solved_poses, self._solved_edges = len(self.poses), len(self.edges)
        for _ in range(steps - 1):
            self._solver.update()
        self.poses = self._poses_in(self._solver.calculateEstimate())

    def _problem(
        self, edges: Sequence[Edge], first: int, start: Array | None = None, priors: Sequence[Prior] = ()
    ) -> tuple[Any, Any]:
        """The factors of those edges and of the submaps from the `first` on, and the poses of those to `start` from."""
        graph, values = self._gtsam.NonlinearFactorGraph(), self._gtsam.Values()
        poses = self.poses if start is None else start
        for prior in priors or ([] if first else [self._anchoring()]):
            mean = self._gtsam.Pose3(retract(prior.pose, prior.step))
            graph.add(self._gtsam.PriorFactorPose3(prior.submap, mean, self._noise(prior.covariance)))
        for edge in edges:
            if edge.kind is not EdgeKind.REFUSED_LOOP:
                graph.add(self._between(edge))
        for index in range(first, len(poses)):
            values.insert(index, self._gtsam.Pose3(poses[index]))
            if index in self.ups:
                graph.add(self._attitude(index, up_at(poses[index, :3, 3] * (bool(priors) and self._is_curved))))
        return graph, values

    def _poses_in(self, values: Any) -> Array:
        rows = np.reshape(self._gtsam.utilities.extractPose3(values), (-1, 12))
        poses = np.tile(np.eye(4), (len(rows), 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = rows[:, :9].reshape(-1, 3, 3), rows[:, 9:]
        return poses

    def _anchoring(self) -> Prior:
        covariance, up = _ANCHOR_DEVIATION**2 * np.eye(6), self._anchor[2, :3]
        covariance[3:, 3:] += bool(self.ups) * (np.eye(3) - np.outer(up, up))
        return Prior(0, self._anchor, covariance, np.zeros(6))

    def _between(self, edge: Edge) -> Any:
        pose = self._gtsam.Pose3(edge.pose)
        return self._gtsam.BetweenFactorPose3(edge.first, edge.second, pose, self._noise(edge.covariance))

    def _noise(self, covariance: Array) -> Any:
        information = np.linalg.inv(covariance)[_TO_GTSAM]
        return self._gtsam.noiseModel.Gaussian.Information(0.5 * (information + information.T))

    def _attitude(self, submap: int, true_up: Array) -> Any:
        gtsam, up = self._gtsam, self.ups[submap]
        factor = getattr(gtsam, "AttitudeFactorPose3", None) or gtsam.Pose3AttitudeFactor  # its name before 4.3
        return factor(
            submap, gtsam.Unit3(true_up), gtsam.noiseModel.Isotropic.Sigma(2, up.deviation), gtsam.Unit3(up.direction)
        )
