"""Finding where a new submap revisits earlier ones, and which of those loops to believe.

A loop must beat its rivals, and lie within what the odometry can have drifted since. The loops along one stretch that
was driven again are a *revisit*. A longer revisit replaces a shorter one that contradicts it.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import chdtri

from steam_dicp_ros.core.numerics.se3 import between, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.atlas import Atlas, View
from steam_dicp_ros.maps.graph.edges import Edge, EdgeKind
from steam_dicp_ros.maps.graph.pose_graph import PoseGraph
from steam_dicp_ros.maps.graph.ways import Ways, pieces_of
from steam_dicp_ros.maps.recognition.columns import find_columns
from steam_dicp_ros.maps.recognition.landmarks import headroom
from steam_dicp_ros.maps.recognition.prior import FAR, Expectation
from steam_dicp_ros.maps.recognition.rivals import Look, Rivals
from steam_dicp_ros.maps.submaps import SUBMAP_LENGTH
from steam_dicp_ros.maps.surfaces import Match

_RECENT = 3  # edges: a submap that is this near in the graph is tied well enough, and needs no loop
_NEIGHBOURS = 3  # on either side of a submap, which the odometry places well enough to be matched as one
_OVERLAP = 60.0  # m between the middles of two submaps that have enough in common
_LOOKED_UP, _WORST_DRIFT = 150.0, 0.1  # m and a share of the travel, from where the graph has a submap
_SHARP = 0.6  # m, of the deviation of a position that has no rival, so that the planes alone can refine it
BEYOND_DRIFT = chdtri(6, 1e-6)  # squared deviations


class LoopFinder:
    def __init__(self, atlas: Atlas, graph: PoseGraph) -> None:
        self.revisits: list[list[Edge]] = []
        self._atlas, self._graph = atlas, graph

    def examine(self) -> None:
        """Give the newest submap a loop to each part of the map that it sees, unless the graph ties them already."""
        atlas, new = self._atlas, len(self._atlas.poses) - 1
        view = atlas.view_of(new)
        pieces, others = pieces_of(new + 1, self._graph.edges), np.arange(new)
        distances = np.linalg.norm(atlas.poses[:new, :3, 3] - atlas.poses[new, :3, 3], axis=1)
        is_tied, reach = pieces[:new] == pieces[new], _LOOKED_UP + _WORST_DRIFT * SUBMAP_LENGTH * (new - others)
        is_wanted = ~is_tied | ((distances < reach) & (others < new - _RECENT))
        is_wanted[list(atlas.repeats)] = False
        for piece in np.unique(pieces[:new][is_wanted]):
            targets = others[is_wanted & (pieces[:new] == piece)].tolist()
            while targets and (loop := self._find(view, targets)) is not None:
                targets = self._untied(targets, loop, view) if self.add(loop) else []

    def _find(self, view: View, targets: Sequence[int]) -> Edge | None:
        atlas, new = self._atlas, len(self._atlas.poses) - 1
        ways = cache(lambda: Ways(atlas.poses, self._graph.edges, new))

        @cache
        def expected(among: range) -> Expectation:
            return Expectation(atlas.poses[new], ways().covariance(among[len(among) // 2]), among)

        overlapping = atlas.nearest(view, atlas.poses[new], targets, _OVERLAP * view.scale)
        expectations = [expected(self._around(one)) for one in overlapping[:1]]
        for one in expectations:
            if one.covariance.diagonal()[:3].max() < (_SHARP * view.scale) ** 2:
                match = atlas.surfaces_near(view, one.pose, one.among).align(view.cloud, one.pose, is_rough=True)
                if match.is_plausible and one.log_prior(match.pose) > -FAR:
                    return self._loop(view, match, one.among)
        candidates = atlas.candidates(atlas.places[new], view.scale, targets)
        if not (candidates or expectations):
            return None
        outcome = Rivals(atlas, view.scale).weigh(
            Look(view, find_columns(atlas.submaps[new], atlas.places[new].to_level), np.eye(4)),
            [(one.pose, self._around(one.submap)) for one in candidates],
            expectations,
            lambda pose, among: expected(among).log_prior(pose),
        )
        return self._loop(view, outcome.match, outcome.leader.among) if outcome and outcome.is_decided else None

    def _loop(self, view: View, match: Match, among: range | None) -> Edge:
        atlas, new = self._atlas, len(self._atlas.poses) - 1
        earlier = atlas.nearest(view, match.pose, among, np.inf)[0]
        return Edge(earlier, new, inverse(atlas.poses[earlier]) @ match.pose, match.covariance, EdgeKind.LOOP)

    def _is_within_drift(self, loop: Edge) -> bool:
        """Under a flat ceiling, a loop that shifts the height by a storey has a rival: a floor not yet mapped."""
        poses, place = self._graph.poses, self._atlas.places[loop.second]
        height = between(poses[loop.second], poses[loop.first] @ loop.pose)[:3] @ place.to_level[2, :3]
        is_a_storey = abs(height) > 1.0 and abs(height) > 0.6 * headroom(self._atlas.submaps[loop.second], place)
        return surprise_of(loop, poses, self._graph.edges) < BEYOND_DRIFT and not is_a_storey

    def add(self, loop: Edge) -> bool:
        """Whether it was within the drift. If not, it is kept aside, and may yet be believed."""
        loop = loop if self._is_within_drift(loop) else loop._replace(kind=EdgeKind.REFUSED_LOOP)
        revisit = next((loops for loops in reversed(self.revisits) if self._goes_on(loops[-1], loop)), None)
        if revisit is None:
            self.revisits.append(revisit := [])
        revisit.append(loop)
        if loop.kind is EdgeKind.LOOP:
            self._graph.add_loop(loop)
            self._atlas.move(self._graph.poses)
            self._atlas.note_loop(loop.first, loop.second)
        else:
            self._reconsider(revisit)
        return loop.kind is EdgeKind.LOOP

    def _goes_on(self, last: Edge, loop: Edge) -> bool:
        is_next = 0 < loop.second - last.second <= 2 and abs(loop.first - last.first) <= _NEIGHBOURS
        return is_next and last.kind is loop.kind

    def _reconsider(self, refused: list[Edge]) -> None:
        """Take back the shorter revisits that stand in its way, if it is then within the drift."""
        graph, before = self._graph, self._graph.edges
        way = {edge[:2] for edge in Ways(graph.poses, before, refused[-1].second).edges_to(refused[-1].first)}
        weaker = [
            loops for loops in self.revisits if len(loops) < len(refused) and any(one[:2] in way for one in loops)
        ]
        if not (dropped := {one[:2] for loops in weaker for one in loops if one.kind is EdgeKind.LOOP}):
            return
        graph.replace_edges([edge for edge in before if edge.kind is not EdgeKind.LOOP or edge[:2] not in dropped])
        if all(map(self._is_within_drift, refused)):
            for loops, kind in [*((one, EdgeKind.REFUSED_LOOP) for one in weaker), (refused, EdgeKind.LOOP)]:
                loops[:] = [loop._replace(kind=kind) for loop in loops]
            for loop in refused:
                graph.add_loop(loop)
            self._atlas.repeats -= {second for _, second in dropped}
        else:
            graph.replace_edges(before)
        self._atlas.move(graph.poses)

    def _untied(self, targets: Sequence[int], loop: Edge, view: View) -> list[int]:
        """Those that overlap the newest submap, but are still far from it in the graph."""
        atlas, ways = self._atlas, Ways(self._atlas.poses, self._graph.edges, loop.second)
        others = np.setdiff1d(targets, self._around(loop.first))
        near = atlas.nearest(view, atlas.poses[loop.second], others, _OVERLAP * view.scale)
        return [one for one in near if sum(edge.kind is not EdgeKind.LOOP for edge in ways.edges_to(one)) > 2 * _RECENT]

    def _around(self, submap: int) -> range:
        """Its neighbours along an unbroken track, without those that the odometry has just tied to the newest."""
        breaks = [edge.second for edge in self._graph.edges if edge.kind is EdgeKind.BREAK]
        start = max([0, submap - _NEIGHBOURS, *(one for one in breaks if one <= submap)])
        later = [one for one in breaks if one > submap] or [len(self._atlas.poses) - 1 - _RECENT]
        return range(start, max(min(submap + _NEIGHBOURS + 1, *later), submap + 1))


def surprise_of(loop: Edge, poses: Array, edges: Sequence[Edge]) -> float:
    """How far a loop would move its submap, in squared deviations of what these edges and their poses leave open."""
    step = between(poses[loop.second], poses[loop.first] @ loop.pose)
    return float(step @ np.linalg.solve(Ways(poses, edges, loop.second).covariance(loop.first) + loop.covariance, step))
