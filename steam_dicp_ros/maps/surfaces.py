"""The planes of a few submaps, and aligning points to them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.rotations import transformed
from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.numerics.voxel_table import EMPTY
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.maps.submaps import Submap, means_by_row, thinned
from steam_dicp_ros.sensors.geometry.fit import Fit
from steam_dicp_ros.sensors.geometry.planes import Matches
from steam_dicp_ros.sensors.geometry.rigid_alignment import RigidFit, align_rigidly
from steam_dicp_ros.sensors.geometry.surfel_map import LEVEL_RATIO, SurfelMap
from steam_dicp_ros.sensors.sampling import moved_rows

_NOISE = 0.03  # m, of a point that another drive has placed
_COARSE_POINTS, _ROUGH_POINTS = 12_000, 1000  # of a submap and of a view, for the coarse planes
_GRAZING = 0.003  # the product of two rays' cosines with a normal, below which they do not tell its side
_INDEPENDENT_POINTS = 10.0  # of a view: neighbours share the errors of the two drives and of their lidars
MATCH_COVARIANCE = np.diag(np.repeat([0.015, 0.0005], 3) ** 2)  # m^2, rad^2: of the errors that all of them share
_LOOSEST = 100.0  # m or rad, of a deviation along what no plane faces
_ON_PLANE, _FACING_POINTS = 0.2, 10.0  # m; the points that face a direction, from which on it is judged
# Right matches have an agreement of 0.4 to 0.8, as places change and lidars differ. Wrong ones have about 0.2.
_PLAUSIBLE, _CONVINCING = 0.35, 0.6


class Match(NamedTuple):
    pose: Array  # T_map_view
    information: Array  # of a step from it, in the view's frame. There is none along what no plane faces
    fit: Fit
    faced: int  # directions, of three. The ground alone faces one, and fits anywhere
    agreement: float  # the share of points that lie on their plane, in the worst of those directions
    free: Array  # 6 x 6: it projects a step on the motions that no plane faces

    @property
    def covariance(self) -> Array:
        return np.linalg.inv(self.information + np.eye(6) / _LOOSEST**2)

    @property
    def fixes_all(self) -> bool:
        return self.faced == 3 and not self.free.any()

    @property
    def is_plausible(self) -> bool:
        """Enough to refine a pose that is known."""
        return self.faced > 1 and self.agreement > _PLAUSIBLE

    @property
    def is_convincing(self) -> bool:
        return self.faced > 1 and self.agreement > _CONVINCING

    @property
    def explained(self) -> float:
        """The share of inliers among the points off the commonest surface, which as a rule is the ground."""
        return self.fit.upright / max(self.fit.keypoints - self.fit.inliers + self.fit.upright, 1.0)

    @property
    def is_contradicted(self) -> bool:
        return self.faced > 1 and self.agreement <= _PLAUSIBLE


class Surfaces:
    def __init__(self, origin: Array, scale: float) -> None:
        """It works in the frame `origin`, T_map_origin, since the map's own may be far off."""
        self.paths: dict[int, Array] = {}  # of each submap that was added, in the map's frame
        self._origin, self._scale = origin.copy(), scale
        self._levels = _SidedSurfels(scale), _SidedSurfels(LEVEL_RATIO * scale)

    def add(self, index: int, submap: Submap, pose: Array) -> None:
        self.paths[index] = transformed(pose, submap.path) if submap.has_rays else np.empty((0, 3))
        for level, most in zip(self._levels, (None, _COARSE_POINTS), strict=True):
            level.insert(submap.cloud(inverse(self._origin) @ pose, most))

    def align(self, cloud: Array, pose: Array, is_rough: bool = False) -> Match:
        """From a pose that is within a few decimetres, or if `is_rough` within about a metre."""
        local = inverse(self._origin) @ pose
        if is_rough:
            local = self._aligned(thinned(cloud, _ROUGH_POINTS), local, LEVEL_RATIO * self._scale).pose
        local, constraints, fit, information = self._aligned(cloud, local, self._scale)
        constrained = np.eye(6) - constraints.unconstrained.projector()
        information = constrained.T @ information @ constrained * min(_INDEPENDENT_POINTS / cloud.shape[1], 1.0)
        information = np.linalg.solve(np.eye(6) + information @ MATCH_COVARIANCE, information)
        information = 0.5 * (information + information.T)
        placed = moved_rows(cloud[:3], local)
        faced, agreement = _agreement(self._match(local[:3, :3] @ cloud[3:], placed), placed, self._scale)
        return Match(self._origin @ local, information, fit, faced, agreement, constraints.unconstrained.projector())

    def distance_to_path(self, position: Array) -> float:
        """From a position in the map to where the mapping drive came nearest."""
        paths = np.vstack([np.empty((0, 3)), *self.paths.values()])
        return float(np.linalg.norm(paths - position, axis=1).min(initial=np.inf))

    def _aligned(self, cloud: Array, local: Array, voxel_size: float) -> RigidFit:
        return align_rigidly(cloud[:3], local, partial(self._match, local[:3, :3] @ cloud[3:]), voxel_size, _NOISE)

    def _match(self, rays: Array, points: Array) -> Matches:
        matches = Matches.none(points.shape[1])
        for level in self._levels:
            level.match(points, rays, matches)
        return matches


def _agreement(matches: Matches, points: Array, scale: float) -> tuple[int, float]:
    """By direction, since a street fits its own ground and fronts wherever it slides along them."""
    normals = matches.normals * (matches.planarity > 0.0)
    counts, directions = np.linalg.eigh(normals @ normals.T)
    if not (is_faced := counts > _FACING_POINTS).any():
        return 0, 0.0
    on_planes = normals * (np.abs(matches.distances(points)) < _ON_PLANE * scale)
    whitened = (directions[:, is_faced] / np.sqrt(counts[is_faced] + _FACING_POINTS)).T @ on_planes
    return int(is_faced.sum()), float(np.linalg.eigvalsh(whitened @ whitened.T)[0])


class _SidedSurfels:
    """Planes that match only points which were seen from the same side."""

    def __init__(self, voxel_size: float) -> None:
        self._surfels, self._rays = SurfelMap(voxel_size, _NOISE), np.zeros((3, 0))

    def insert(self, cloud: Array) -> None:
        rays = means_by_row(cloud[3:], self._surfels.insert(cloud[:3]), self._surfels.table.count)
        rays[:, : self._rays.shape[1]] += self._rays
        self._rays = rays

    def match(self, points: Array, rays: Array, matches: Matches) -> None:
        before = matches.rows.copy()
        self._surfels.match(points, matches, 0, points.shape[1])
        _undo_other_sides(matches.rows, before, rays, self._surfels.table.find(points)[0], self._rays)


@kernel
def _undo_other_sides(matches: Array, before: Array, rays: Array, rows: Array, mapped_rays: Array) -> None:
    for n in range(len(rows)):
        if rows[n] == EMPTY:
            continue
        now = then = 0.0
        for i in range(3):
            now += matches[i, n] * rays[i, n]
            then += matches[i, n] * mapped_rays[i, rows[n]]
        if now * then < -_GRAZING:
            for i in range(len(matches)):
                matches[i, n] = before[i, n]
