"""Where the planes of a saved map put each submap of a later drive, and how sure that is."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy.spatial import cKDTree

from steam_dicp_ros.core.numerics.rotations import transformed
from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.atlas import Atlas, are_alike
from steam_dicp_ros.maps.graph.edges import Edge, EdgeKind
from steam_dicp_ros.maps.localization.belief import Belief
from steam_dicp_ros.maps.surfaces import Match

_NEIGHBOURS = 2  # on either side of a submap
_SAME_STREET, _SAME_FLOOR = 5.0, 1.5  # m between two paths: along the ground, and in height
_PATH_REACH, _MOST_PATHS = 100.0, 24  # m between the middles of two submaps whose paths may meet


def on_mapped_streets(old: Atlas, new: Atlas) -> Array:
    """For each new submap, whether the old ones' paths lead along all of its own, in either direction."""
    flags = np.zeros(len(new.poses), bool)
    for index, (submap, place) in enumerate(zip(new.submaps, new.places, strict=True)):
        near, to_level = old.around(new.middles[index], _PATH_REACH), place.to_level @ inverse(new.poses[index])
        paths = [transformed(to_level @ old.poses[one], old.submaps[one].path) for one in near[:_MOST_PATHS]]
        limits = np.array([_SAME_STREET * submap.scale] * 2 + [_SAME_FLOOR])
        tree = cKDTree(np.vstack([np.empty((0, 3)), *paths]) / limits)
        flags[index] = (tree.query(transformed(place.to_level, submap.path) / limits, p=np.inf)[0] < 1.0).all()
    return flags


class Ties:
    """A belief's `odometry_pose` is here the submap's pose in the drive's own map."""

    def __init__(self, old: Atlas, new: Atlas, edges: Sequence[Edge]) -> None:
        """`edges` are the drive's own."""
        self._old, self._new = old, new
        self._steps = {edge.second: edge for edge in edges if edge.kind is EdgeKind.ODOMETRY}

    def runs(self, found: Mapping[int, Belief]) -> list[dict[int, Belief]]:
        """The localiser's poses, refined by whole submaps, in runs that agree with the odometry. The longest first."""
        runs: list[dict[int, Belief]] = []
        for one in sorted(found):
            belief = found[one]._replace(odometry_pose=self._new.poses[one])
            if (match := self._match(one, belief, is_found=True)) is None:
                continue
            belief = belief.corrected(match)
            last = runs[-1].get(one - 1) if runs and one in self._steps else None
            if last is None or not are_alike(last.at(belief.odometry_pose).pose, belief.pose, 0.5):
                runs.append({})
            runs[-1][one] = belief
        return sorted(runs, key=len, reverse=True)

    def in_hindsight(self, tied: Mapping[int, Belief]) -> tuple[dict[int, Belief], dict[int, Belief]]:
        """Carry those along the drive, both ways. Gives the others that the map fits, and all that are reached."""
        matched, reached = dict[int, Belief](), dict(tied)
        for source, target, step in self._each_way():
            if source not in reached or target in tied or target in matched:
                continue
            belief = reached[source].at(self._new.poses[target])
            belief = belief._replace(covariance=belief.covariance + step.covariance)
            if target in reached and reached[target].covariance.trace() < belief.covariance.trace():
                continue
            if (match := self._match(target, belief)) is not None:
                matched[target] = belief._replace(pose=match.pose, covariance=match.covariance)
            reached[target] = belief if match is None else belief.corrected(match)
        return matched, reached

    def edge_of(self, submap: int, belief: Belief) -> Edge:
        """From the nearest old submap. The new ones are numbered after all of those."""
        old = self._old.nearest(self._new.view_of(submap), belief.pose, reach=np.inf)[0]
        pose = inverse(self._old.poses[old]) @ belief.pose
        return Edge(old, len(self._old.poses) + submap, pose, belief.covariance, EdgeKind.LOOP)

    def _each_way(self) -> Iterable[tuple[int, int, Edge]]:
        steps = [self._steps[one] for one in sorted(self._steps)]
        yield from ((step.first, step.second, step) for step in steps)
        yield from ((step.second, step.first, step) for step in reversed(steps))

    def _match(self, submap: int, belief: Belief, is_found: bool = False) -> Match | None:
        """To the stretch that is nearest. Another may be in sight too, but have drifted against it."""
        view, old = self._new.view_of(submap), self._old
        if not (near := old.nearest(view, belief.pose)):
            return None
        stretch = range(max(near[0] - _NEIGHBOURS, old.tiles), min(near[0] + _NEIGHBOURS + 1, len(old.poses)))
        match = old.surfaces_near(view, belief.pose, None if near[0] < old.tiles else stretch).align(
            view.cloud, belief.pose, is_rough=True
        )
        is_enough = match.is_convincing or (match.is_plausible and (is_found or belief.is_sharp(view.scale)))
        return match if is_enough and belief.expects(match) else None
