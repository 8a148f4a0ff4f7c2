"""Finding where a new submap revisits earlier ones."""

import numpy as np

from steam_dicp_ros.core.numerics.se3 import between, inverse
from steam_dicp_ros.maps.atlas import MOST_RIVALS, Atlas, View, are_alike
from steam_dicp_ros.maps.place_index import Candidate
from steam_dicp_ros.maps.pose_graph import Edge
from steam_dicp_ros.maps.submaps import SUBMAP_LENGTH
from steam_dicp_ros.maps.surfaces import Match

_RECENT = 3  # submaps: the odometry's local map has tied the new one to these already
_NEIGHBOURS = 3  # on either side of a submap, which the odometry places well enough to be matched as one
_VIEW_POINTS = 4000
_DRIFT, _MOST_DRIFT, _MOST_TURN = 0.02, 15.0, 0.1  # of the travel; m; rad


class LoopFinder:
    """It works on the odometry's poses alone, so a wrong loop cannot lead to others elsewhere."""

    def __init__(self, atlas: Atlas) -> None:
        self.revisits: list[list[Edge]] = []  # the loops along each stretch that was driven again
        self._atlas, self._piece_starts = atlas, [0]

    def examine(self, is_linked: bool) -> None:
        """The atlas's newest submap. `is_linked` unless the odometry lost its track before it."""
        atlas, new = self._atlas, len(self._atlas.poses) - 1
        if new and not is_linked:
            self._piece_starts.append(new)
        view = View(atlas.submaps[new].cloud(np.eye(4), _VIEW_POINTS), atlas.submaps[new].scale)
        found: dict[int, tuple[list[Edge], Match]] = {}  # by the earlier submap
        # A revisit that goes on needs no landmarks, so it is followed through a tunnel too.
        for loops in self.revisits if is_linked else ():
            if (last := loops[-1]).second == new - 1:
                guess = atlas.poses[last.first] @ last.pose @ inverse(atlas.poses[last.second]) @ atlas.poses[new]
                around = self._around(last.first)
                match = atlas.surfaces_near(view, guess, around).align(view.cloud, guess, is_rough=True)
                if match.is_plausible and not any(one in around for one in found):
                    found |= dict.fromkeys(atlas.nearest(view, match.pose, around)[:1], (loops, match))
        recognised: list[tuple[int, Match]] = []
        candidates = atlas.candidates(view, atlas.places[new], self._settled_count(), self._is_expected)
        for candidate in candidates[:MOST_RIVALS]:
            around = self._around(candidate.submap)
            if not any(one in around for one in found) and (verified := atlas.verified(view, candidate, around)):
                recognised += [(one, verified) for one in atlas.nearest(view, verified.pose, around)[:1]]
        for earlier, match in recognised:
            around = self._around(earlier)
            is_unique = all(are_alike(other.pose, match.pose) for one, other in recognised if one in around)
            if is_unique and not any(one in around for one in found):
                self.revisits.append([])
                found[earlier] = self.revisits[-1], match
        for earlier, (loops, match) in found.items():
            loops.append(Edge(earlier, new, inverse(atlas.poses[earlier]) @ match.pose, match.information))

    def _is_expected(self, candidate: Candidate) -> bool:
        """Whether the odometry has put the newest submap about there."""
        step = between(self._atlas.poses[-1], candidate.pose)
        travel = (len(self._atlas.poses) - candidate.submap) * SUBMAP_LENGTH * self._atlas.submaps[-1].scale
        is_near = np.linalg.norm(step[:3]) < min(_DRIFT * travel, _MOST_DRIFT) and np.linalg.norm(step[3:]) < _MOST_TURN
        return bool(is_near) and candidate.submap >= self._piece_starts[-1]

    def _settled_count(self) -> int:
        """The submaps that a loop may lead to."""
        return max(len(self._atlas.poses) - 1 - _RECENT, self._piece_starts[-1])

    def _around(self, submap: int) -> range:
        start = max(one for one in self._piece_starts if one <= submap)
        stop = min([self._settled_count(), *(one for one in self._piece_starts if one > submap)])
        return range(max(submap - _NEIGHBOURS, start), min(submap + _NEIGHBOURS + 1, stop))
