"""Putting the fixes into a map's graph, which places the map on the earth."""

from collections.abc import Sequence

import numpy as np

from steam_dicp_ros.core.numerics.rotations import about_axes, transformed
from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.earth import regimes
from steam_dicp_ros.maps.earth.alignment import aligned
from steam_dicp_ros.maps.earth.filter import in_hindsight
from steam_dicp_ros.maps.earth.geodesy import UNKNOWN_HEIGHT
from steam_dicp_ros.maps.earth.track import EarthTrack
from steam_dicp_ros.maps.graph.drift import propagated
from steam_dicp_ros.maps.graph.edges import Edge, EdgeKind, Fixes
from steam_dicp_ros.maps.graph.pose_graph import PoseGraph, Prior
from steam_dicp_ros.maps.graph.ways import pieces_of

_PASSES = 2  # the fixes of a submap become one prior on its pose, which is linear about the pose before
_GROUND_TILT = 0.03  # rad, by which the ground of a whole map slopes
_LEAST_INFORMATION = np.diag(np.repeat([1e4, 10.0], 3) ** -2.0)
UNPLACED = np.diag(np.repeat([UNKNOWN_HEIGHT, np.pi], 3) ** 2)  # the covariance of a pose that no fix has reached


def weighed_fixes(tracks: Sequence[EarthTrack], submaps: Array, to_submaps: Array) -> Fixes:
    """For each fix of the tracks, its submap and T_submap_base at the scan after it."""
    sightings = [sighting for track in tracks for sighting, _ in track.fixes]
    shares = np.vstack([in_hindsight([verdict for _, verdict in track.fixes]) for track in tracks])
    antennas = np.array(
        [pose[:3, :3] @ one.antenna + pose[:3, 3] for pose, one in zip(to_submaps, sightings, strict=True)]
    )
    deviations = np.exp(shares @ np.log(regimes.SIZES))[:, None] * [one.deviations for one in sightings]
    deviations = np.hypot(deviations, [[one.slack] for one in sightings])
    # Fixes share their error for a long time, so all those of that time together count as one.
    steps = np.abs(np.diff([one.stamp_ns for one in sightings])) * 1e-9
    seconds = np.minimum(np.minimum(np.append(steps, np.inf), np.append(np.inf, steps)), regimes.ERROR_TIME)
    deviations *= np.sqrt(regimes.ERROR_TIME / np.maximum(seconds, 0.01))[:, None]
    positions = np.array([one.position for one in sightings])
    return Fixes(submaps, antennas, positions, deviations, regimes.is_believed(shares))


def placed(graph: PoseGraph, edges: Sequence[Edge], poses: Array, ups: Array, fixes: Fixes) -> Array:
    """The submaps' poses east, north and up. `poses` are those without fixes, and `ups` the ground's normals there."""
    pieces, shifts = pieces_of(len(poses), edges), dict[int, Array]()
    antennas = np.einsum("nij,nj->ni", poses[fixes.submaps, :3, :3], fixes.antennas) + poses[fixes.submaps, :3, 3]
    for piece in np.unique(pieces[fixes.submaps]).tolist():
        own, up = pieces[fixes.submaps] == piece, ups[pieces == piece].mean(axis=0)
        shifts[piece] = aligned(
            antennas[own], fixes.positions[own], fixes.deviations[own] ** -2.0, up / np.linalg.norm(up)
        )
    with_fixes = np.flatnonzero(np.isin(pieces, list(shifts)))
    nearest = with_fixes[np.abs(np.arange(len(poses))[:, None] - with_fixes).argmin(axis=1)]
    poses = np.array([shifts[piece] for piece in pieces[nearest].tolist()]) @ poses

    deviations = np.array([UNKNOWN_HEIGHT] * 3 + [1.0 if graph.ups else _GROUND_TILT] * 2 + [1.0])
    upright = Prior(0, poses[0], about_axes(inverse(poses[0]), np.diag(deviations**2)), np.zeros(6))
    for _ in range(_PASSES):
        poses = graph.solved(edges, poses, [upright, *priors_of(fixes, poses)])
    return poses


def priors_of(fixes: Fixes, poses: Array) -> list[Prior]:
    """One for each submap with fixes, linear about its pose."""
    return [_prior(one, poses[one], fixes) for one in np.unique(fixes.submaps).tolist()]


def _prior(submap: int, pose: Array, fixes: Fixes) -> Prior:
    own, rotation = fixes.submaps == submap, pose[:3, :3]
    antennas, weights = fixes.antennas[own], fixes.deviations[own] ** -2.0
    jacobians = np.empty((len(antennas), 3, 6))
    jacobians[:, :, :3], jacobians[:, :, 3:] = rotation, rotation @ np.cross(antennas[:, None], np.eye(3))
    covariance = np.linalg.inv(np.einsum("nia,ni,nib->ab", jacobians, weights, jacobians) + _LEAST_INFORMATION)
    pull = np.einsum("nia,ni->a", jacobians, weights * (fixes.positions[own] - transformed(pose, antennas)))
    return Prior(submap, pose, covariance, covariance @ pull)


def covariances_in_hindsight(forward: Sequence[Array], steps: Sequence[Edge]) -> Array:
    """Of each submap on the earth: the filter's at its end, or the next one's carried back, whichever is smaller."""
    covariances = np.array(forward)
    for step in (one for one in reversed(steps) if one.kind is EdgeKind.ODOMETRY):
        back = propagated(covariances[step.second] + step.covariance, inverse(step.pose), np.zeros((6, 6)))
        covariances[step.first] = min(covariances[step.first], back, key=lambda one: one[:3, :3].trace())
    return covariances
