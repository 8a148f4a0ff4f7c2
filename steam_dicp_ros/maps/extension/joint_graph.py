"""The poses of a saved map's submaps and of a later drive's, in the saved map's frame.

Goals and lanes are drawn on the old submaps, so those stay where they are. They yield only as far as it takes to
keep the new ones from being torn apart, as when a new street joins two ends of the map that had drifted.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial import cKDTree

from steam_dicp_ros.core.numerics.rotations import about_axes
from steam_dicp_ros.core.numerics.se3 import between, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.maps.atlas import Atlas
from steam_dicp_ros.maps.earth.placement import priors_of
from steam_dicp_ros.maps.extension.ties import Ties, on_mapped_streets
from steam_dicp_ros.maps.graph.drift import propagated
from steam_dicp_ros.maps.graph.edges import Edge, EdgeKind, Fixes, Graph, Placement
from steam_dicp_ros.maps.graph.loops import BEYOND_DRIFT, surprise_of
from steam_dicp_ros.maps.graph.pose_graph import PoseGraph, Prior
from steam_dicp_ros.maps.graph.ways import pieces_of
from steam_dicp_ros.maps.localization.belief import Belief
from steam_dicp_ros.maps.mapper import ClosedMap
from steam_dicp_ros.maps.saved_map import SavedMap
from steam_dicp_ros.maps.submaps import SUBMAP_LENGTH
from steam_dicp_ros.settled_scan import FIRST_POSE

_HELD, _YIELDS = 1e-4, (0.03, 0.1, 0.3, 1.0, 3.0, 100.0)  # m, of the deviation of an old submap from its place
_LEVER = 100.0  # m at which a turn counts as much as that
_WIDEST_SEAM = 0.15  # m by which holding the old may shift one submap against the next
_SURE = 0.5  # m, of the deviation of a submap that may say what has changed
_SHARED = 4.0  # the map's error on the earth is the same for about that many submaps


class JointGraph:
    def __init__(self, saved: SavedMap, own: ClosedMap, found: Mapping[int, Belief]) -> None:
        """`own` is the drive's map, in the saved one's frame if it has fixes. `found` are its submaps, if localised."""
        self._saved, self._own, self._first = saved, own, len(saved)  # the last is the number of its first submap
        self._pieces = pieces_of(len(own.atlas.poses), own.graph.edges)
        self._old_edges, self._poses = self._edges_as_they_lie(), np.concatenate([saved.atlas.poses, own.atlas.poses])
        self._edges = [
            edge._replace(first=edge.first + self._first, second=edge.second + self._first)
            for edge in own.graph.edges
            if edge.kind is not EdgeKind.REFUSED_LOOP
        ]
        ties, tied = Ties(saved.atlas, own.atlas, own.graph.edges), dict[int, Belief]()
        for run in (runs := ties.runs(found)):
            edges = [ties.edge_of(*one) for one in run.items()]
            tied |= run if self._tie(edges, is_first=self._pieces[min(run)] not in self._pieces[list(tied)]) else {}
        if not (tied or len(own.fixes.submaps)):
            raise InputError(
                f"the drive was not found in the map {saved.path}, and no fixes place it, so the map is not extended. "
                "Drive along a part of the map, or give a guess of where the drive starts"
            )
        matched, reached = ties.in_hindsight(tied)
        self._edges += [ties.edge_of(*one) for one in matched.items()]
        self._solve(is_tied := np.isin(self._pieces, self._pieces[list(tied)]))

        self.refused, self.is_placed = (
            sum(map(len, runs)) - len(tied),
            is_tied | np.isin(self._pieces, self._fixed_pieces),
        )
        self.loose_pieces = len(set(self._pieces[~self.is_placed]))
        self.is_sure = np.zeros(len(self._pieces), bool)
        for one, belief in reached.items():
            self.is_sure[one] = belief.covariance.diagonal()[:3].max() < (_SURE * own.atlas.submaps[one].scale) ** 2
        self.old, self.new = self._atlases()
        self.is_mapped = on_mapped_streets(self.old, self.new)

    def graph_with(self, added: Sequence[int]) -> Graph:
        """Of the old submaps, and after them those of the drive's. An edge to another leads to the nearest old one."""
        old, own, first = self._saved.graph, self._own.graph, self._first
        numbers = {first + one: first + index for index, one in enumerate(added)}
        poses = self._poses[[*range(first), *numbers]]
        edges: dict[tuple[int, int], Edge] = {}
        for edge in (one for one in self._edges if one.first in numbers or one.second in numbers):
            pair = sorted(numbers.get(end) or self._old_submap_at(end) for end in edge[:2])
            is_own = edge.first in numbers and edge.second in numbers
            kind = edge.kind if is_own or edge.kind is EdgeKind.BREAK else EdgeKind.LOOP
            covariance = propagated(edge.covariance, inverse(self._poses[edge.second]) @ poses[pair[1]], np.zeros(6))
            edges[pair[0], pair[1]] = edge._replace(first=pair[0], second=pair[1], covariance=covariance, kind=kind)
        for one in set(numbers.values()) - {second for _, second in edges}:  # so that a way leads to each
            edges[one - 1, one] = Edge(one - 1, one, np.eye(4), FIRST_POSE, EdgeKind.BREAK)
        ups = {first + index: own.ups[one] for index, one in enumerate(added) if one in own.ups and self._is_level}
        return Graph(
            [*old.edges, *(_as_it_lies(edge, poses) for edge in edges.values())],
            old.ups | ups,
            np.vstack([old.stamps_ns, own.stamps_ns[added]]),
            np.append(old.drives, own.drives[added] + old.drives.max() + 1),
            None if old.placement is None else self._placement_with(old.placement, added),
            old.frame_id,
        )

    @property
    def _fixed_pieces(self) -> Array:
        return self._pieces[self._own.fixes.submaps]

    @property
    def _is_level(self) -> bool:
        return bool(self._saved.graph.ups) or self._saved.graph.placement is not None

    def _edges_as_they_lie(self) -> list[Edge]:
        """The old ones, so that they pull on nothing. A map of format 1 lacks its loops, so neighbours are tied too."""
        atlas = self._saved.atlas
        edges = {edge[:2]: edge for edge in self._saved.graph.edges if edge.kind is not EdgeKind.REFUSED_LOOP}
        if not self._saved.graph.stamps_ns[atlas.tiles : atlas.tiles + 1].any():
            for first, second in cKDTree(atlas.poses[:, :3, 3]).query_pairs(0.5 * SUBMAP_LENGTH):
                step = inverse(atlas.poses[first]) @ atlas.poses[second]
                covariance = propagated(_covariance_of(_HELD), step, np.zeros(6))
                edges.setdefault((first, second), Edge(first, second, step, covariance, EdgeKind.LOOP))
        return [
            _as_it_lies(
                edge._replace(covariance=_covariance_of(_HELD)) if edge.second < atlas.tiles else edge, atlas.poses
            )
            for edge in edges.values()
        ]

    def _tie(self, run: list[Edge], is_first: bool) -> bool:
        """Whether the run is within what the map and the drive can have drifted since the other runs."""
        edge, poses = run[0], self._poses
        if is_first:
            moved = self._first + np.flatnonzero(self._pieces == self._pieces[edge.second - self._first])
            poses[moved] = poses[edge.first] @ edge.pose @ inverse(poses[edge.second]) @ poses[moved]
        elif surprise_of(edge, poses, self._old_edges + self._edges) > BEYOND_DRIFT:
            return False
        self._edges += run
        self._poses = self._solved(_YIELDS[-1])
        return True

    def _solve(self, is_tied: Array) -> None:
        places, placement = self._saved.atlas.poses, self._saved.graph.placement
        if is_tied.any():
            self._poses = loosest = self._solved(_YIELDS[-1])
            is_new = np.append(np.zeros(self._first, bool), ~on_mapped_streets(*self._atlases()))
            seams = [edge for edge in self._edges if edge.kind is EdgeKind.ODOMETRY and is_new[list(edge[:2])].any()]
            for deviation in (_HELD, *_YIELDS):
                self._poses = self._solved(deviation)
                if _widest(seams, self._poses, loosest) < _WIDEST_SEAM:
                    break
            places = places if deviation == _HELD else self._poses[: self._first].copy()
        self._follow_the_placed(is_tied | np.isin(self._pieces, self._fixed_pieces))
        # Gravity and the fixes shape only the new streets, since the frame must stay.
        graph = PoseGraph(is_curved=placement is not None and placement.projector is None)
        graph.ups = {self._first + one: up for one, up in self._own.graph.ups.items() if self._is_level}
        priors = [Prior(one, pose, _covariance_of(_HELD), np.zeros(6)) for one, pose in enumerate(places)]
        fixes = self._own.fixes._replace(submaps=self._own.fixes.submaps + self._first)
        for prior in priors_of(fixes, self._poses):
            assert placement is not None
            of_map = about_axes(inverse(prior.pose), placement.covariance_at(places, prior.pose))
            priors.append(prior._replace(covariance=prior.covariance + _SHARED * of_map))
        self._poses = graph.solved(self._edges, self._poses, priors)
        self._poses[: self._first] = places

    def _solved(self, deviation: float) -> Array:
        """With each old submap held in its place by that deviation. A piece that nothing ties stays as it is."""
        tiles, places = self._saved.atlas.tiles, [*self._saved.atlas.poses, *self._poses[self._first :]]
        deviations = np.full(len(places), 1e3)
        deviations[: self._first], deviations[: max(tiles, 1)] = deviation, _HELD
        priors = [Prior(one, pose, _covariance_of(deviations[one]), np.zeros(6)) for one, pose in enumerate(places)]
        edges = [edge for edge in self._edges if edge.kind is not EdgeKind.BREAK]
        return PoseGraph().solved(self._old_edges + edges, self._poses, priors)

    def _follow_the_placed(self, is_placed: Array) -> None:
        """Each other submap moves as the nearest in time has."""
        own, placed = self._own.atlas.poses, np.flatnonzero(is_placed)
        for one in np.flatnonzero(~is_placed):
            nearest = placed[np.argmin(np.abs(placed - one))]
            self._poses[self._first + one] = self._poses[self._first + nearest] @ inverse(own[nearest]) @ own[one]

    def _atlases(self) -> tuple[Atlas, Atlas]:
        """The old one and the new one, with the poses so far."""
        old, new = self._saved.atlas, self._own.atlas
        old_poses, new_poses = np.split(self._poses, [self._first])
        return Atlas(old.submaps, old_poses, old.places, old.tiles), Atlas(new.submaps, new_poses, new.places)

    def _old_submap_at(self, submap: int) -> int:
        if submap < self._first:
            return submap
        return self.old.nearest(self.new.view_of(submap - self._first), self._poses[submap], reach=np.inf)[0]

    def _placement_with(self, old: Placement, added: Sequence[int]) -> Placement:
        """An added submap is known on the earth by its own fixes, or by the way from the map, whichever is surer."""
        covariances, own = list(old.covariances), self._own.graph.placement
        for one in added:
            nearest = self._old_submap_at(self._first + one)
            step = inverse(self.old.poses[nearest]) @ self.new.poses[one]
            options = [propagated(old.covariances[nearest], step, np.zeros(6))]
            options += [] if own is None else [own.covariances[one]]
            covariances.append(min(options, key=lambda covariance: covariance[:3, :3].trace()))
        fixes = Fixes(*(values[np.isin(self._own.fixes.submaps, added)] for values in self._own.fixes))
        fixes = fixes._replace(submaps=self._first + np.searchsorted(added, fixes.submaps))
        joined = Fixes(*map(np.concatenate, zip(old.fixes, fixes, strict=True)))
        return old._replace(fixes=joined, covariances=np.array(covariances))


def _widest(seams: Sequence[Edge], poses: Array, others: Array) -> float:
    """In metres: how much the steps along those edges differ between two solutions."""
    steps = [between(*(inverse(one[edge.first]) @ one[edge.second] for one in (poses, others))) for edge in seams]
    return float((np.linalg.norm(np.reshape(steps, (-1, 2, 3)), axis=2) @ [1.0, SUBMAP_LENGTH]).max(initial=0.0))


def _covariance_of(deviation: float) -> Array:
    return np.diag(np.repeat([deviation, deviation / _LEVER], 3) ** 2)


def _as_it_lies(edge: Edge, poses: Array) -> Edge:
    return edge._replace(pose=inverse(poses[edge.first]) @ poses[edge.second])
