"""Where the vehicle is in a saved map.

A Kalman filter holds the pose. The odometry carries it, and matches to the map correct it along what they constrain.
Until there is one, and whenever the map does not fit, the landmarks of the last stretch are looked up.
"""

import math
from collections import deque
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

import numpy as np

from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.estimate import Estimate, TrackingState
from steam_dicp_ros.maps.atlas import MOST_RIVALS, View, are_alike
from steam_dicp_ros.maps.belief import Belief, guessed
from steam_dicp_ros.maps.landmarks import find_landmarks
from steam_dicp_ros.maps.saved_map import SavedMap
from steam_dicp_ros.maps.submaps import SUBMAP_LENGTH, Views, gathered, path_of
from steam_dicp_ros.maps.surfaces import MATCH_COVARIANCE, Match
from steam_dicp_ros.settled_scan import SettledScan

_MATCH_PERIOD = 5  # scans
_MATCH_POINTS, _PLACE_POINTS, _LANDMARK_POINTS = 2000, 3000, 60_000
# m of travel between two look-ups. The first is doubled after each one in vain; the last holds while the map fits.
_FIRST_WAIT, _LONGEST_WAIT, _CHECK_WAIT = 1.0, 16.0, 150.0
_EXPLAINED = 0.45  # of what stands on the ground must lie on the map, for a guess that no landmarks confirm
_LONGEST_DOUBT = 30  # scans, for one that never settles
_ON_THE_PATH = 5.0  # m from the mapping drive's, where the map ought to fit


class LocalizationState(str, Enum):
    SEARCHING = "searching"  # there is no pose
    AMBIGUOUS = "ambiguous"  # nor here, since several places fit
    LOCALIZED = "localized"
    OFF_MAP = "off_map"  # the odometry carries the pose


@dataclass(frozen=True, eq=False)
class MapPose:
    stamp_ns: int
    pose: Array  # T_map_base
    covariance: Array  # position, then rotation about the map's axes


class Localizer:
    def __init__(self, path: Path | str) -> None:
        """`path` is what `steam-dicp map` or `ClosedMap.save` wrote. Raises `InputError` if it cannot be used."""
        self.map = SavedMap(Path(path).expanduser())
        self.state = LocalizationState.SEARCHING
        self._atlas, self._views = self.map.atlas, Views()
        self._stretch: deque[tuple[float, SettledScan]] = deque()  # the latest views, each with its travel
        self._newest: deque[SettledScan] = deque(maxlen=_MATCH_PERIOD)
        self._belief: Belief | None = None  # a mere guess, unless the state has a pose
        self._given: tuple[float, float, float, float] | None = None  # a guess that waits for a scan
        self._scans, self._fitted_at = 0, 0.0  # since the last match; the travel when nothing last spoke against it
        self._look_up_at, self._wait = 0.0, _FIRST_WAIT
        self._doubted_ns = 0  # an estimate at which the odometry may have lost its track
        self._doubted_scans, self._present = 0, np.eye(4)  # left to wait for that one; the newest T_odom_base

    @property
    def map_from_odom(self) -> Array | None:
        """T_map_odom, or None while the place is not known."""
        if self._belief is None or not self._has_pose or self._doubted_scans:
            return None
        return self._belief.pose @ inverse(self._belief.odometry_pose)

    def guess(self, x: float, y: float, yaw: float, deviation: float = 2.0) -> None:
        """Start again near this pose, in m and rad. It holds for the newest estimate, or else for the first scan."""
        if not all(map(math.isfinite, (x, y, yaw, deviation))):
            raise InputError(f"a guess must be finite, not x {x}, y {y}, yaw {yaw} and deviation {deviation}")
        self._forget()
        self._given = x, y, yaw, deviation
        self._place_guess()

    def add(self, scan: SettledScan) -> None:
        if not scan.is_linked:
            self._forget()
            self._stretch.clear()
            self._newest.clear()
        elif self._belief is not None:
            self._belief = self._belief.carried_to(scan)
        self._doubted_scans = 0 if scan.stamp_ns == self._doubted_ns else max(self._doubted_scans - 1, 0)
        self._present = scan.pose
        if self._views.take(scan):
            self._stretch.append((self._views.travel, scan))
            while self._views.travel - self._stretch[0][0] > SUBMAP_LENGTH * self._views.scale:
                self._stretch.popleft()
        self._newest.append(scan)
        self._scans += 1
        self._place_guess()
        if self._scans >= _MATCH_PERIOD:
            self._scans = 0
            self._update(scan.pose)

    def locate(self, estimate: Estimate) -> MapPose | None:
        """The odometry's newest estimate in the map. None while the place is not known."""
        health = estimate.health
        if health.restarted or health.state in (TrackingState.LOST, TrackingState.RECOVERING, TrackingState.STARTING):
            self._doubted_ns, self._doubted_scans = estimate.stamp_ns, _LONGEST_DOUBT  # its settled scan will tell
        self._present = estimate.pose
        if self._belief is None or (to_map := self.map_from_odom) is None:
            return None
        pose, axes, turn = to_map @ estimate.pose, np.zeros((6, 6)), np.zeros((6, 6))
        axes[:3, :3] = axes[3:, 3:] = pose[:3, :3]
        turn[:3, :3] = turn[3:, 3:] = to_map[:3, :3]
        covariance = axes @ (self._belief.covariance_at(estimate.pose) + MATCH_COVARIANCE) @ axes.T
        return MapPose(estimate.stamp_ns, pose, covariance + turn @ estimate.pose_covariance @ turn.T)

    @property
    def _has_pose(self) -> bool:
        return self.state in (LocalizationState.LOCALIZED, LocalizationState.OFF_MAP)

    def _forget(self) -> None:
        self._belief, self.state = None, LocalizationState.SEARCHING
        self._look_up_at, self._wait = self._views.travel, _FIRST_WAIT

    def _place_guess(self) -> None:
        if self._given is not None and self._newest:
            self._belief, self._given = guessed(self._atlas, self._present, *self._given), None
            self._scans = _MATCH_PERIOD

    def _update(self, origin: Array) -> None:
        travel, scale = self._views.travel, self._views.scale
        if self._belief is not None and self._has_pose:
            self._track(self._belief, View(gathered(self._newest, origin, _MATCH_POINTS), scale))
        if travel >= self._look_up_at and self._stretch:
            self._look_up(origin)
            self._look_up_at, self._wait = travel + self._wait * scale, min(2.0 * self._wait, _LONGEST_WAIT)
            if self.state is LocalizationState.LOCALIZED:
                self._look_up_at, self._wait = travel + _CHECK_WAIT * scale, _LONGEST_WAIT

    def _track(self, belief: Belief, view: View) -> None:
        if view.cloud.size == 0:
            self.state = LocalizationState.OFF_MAP
            return
        surfaces, travel = self._atlas.surfaces_near(view, belief.pose), self._views.travel
        match = surfaces.align(view.cloud, belief.pose, is_rough=not belief.is_sharp(view.scale))
        if match.is_convincing or (match.is_plausible and belief.is_sharp(view.scale) and belief.expects(match)):
            self._accept(belief.corrected(match))
            return
        self.state = LocalizationState.OFF_MAP
        self._look_up_at = min(self._look_up_at, travel + self._wait * view.scale)
        nearest = surfaces.nearest_on_path(belief.pose[:3, 3])
        is_on_the_path = nearest and np.linalg.norm(nearest[1] - belief.pose[:3, 3]) < _ON_THE_PATH * view.scale
        if not (is_on_the_path and match.is_contradicted):
            self._fitted_at = travel
        elif travel - self._fitted_at > SUBMAP_LENGTH * view.scale:
            self._forget()

    def _look_up(self, origin: Array) -> None:
        """A place that agrees with the belief wins. Any other must be the only one that fits."""
        belief, scale, scans = self._belief, self._views.scale, [scan for _, scan in self._stretch]
        view, up = View(gathered(scans, origin, _PLACE_POINTS), scale), scans[-1].up
        points, up = gathered(scans, origin, _LANDMARK_POINTS)[:3], None if up is None else up @ origin[:3, :3]
        place = find_landmarks(points, path_of(scans, origin), scale, up)
        candidates = self._atlas.candidates(view, place)
        candidates.sort(key=lambda one: belief is not None and not belief.allows(one.pose))
        held = belief.pose if belief is not None and self.state is LocalizationState.LOCALIZED else None
        if held is not None and any(are_alike(one.pose, held) for one in candidates):
            return
        matches = [match for one in candidates[:MOST_RIVALS] if (match := self._atlas.verified(view, one))]
        expected = [] if belief is None else [match for match in matches if belief.allows(match.pose)]
        if belief is not None and not expected and not self._has_pose:
            expected = self._search_near(belief, view)
        if belief is not None and expected:
            self._accept(belief.corrected(min(expected, key=lambda match: belief.surprise(match.pose))))
        elif len(candidates) > MOST_RIVALS or not all(are_alike(one.pose, matches[0].pose) for one in matches):
            self.state = self.state if self._has_pose else LocalizationState.AMBIGUOUS
        elif matches and self._beats_the_belief(matches[0], view):
            self._accept(Belief.of(matches[0], origin))

    def _search_near(self, guess: Belief, view: View) -> list[Match]:
        """Where there are no landmarks, as in a tunnel. Among so many tries, one wall and the ground fit anywhere."""
        best = self._atlas.surfaces_near(view, guess.pose).search(view.cloud, guess.pose, guess.widened())
        return [best] if best.is_convincing and best.explained > _EXPLAINED else []

    def _beats_the_belief(self, match: Match, view: View) -> bool:
        if self._belief is None or self.state is not LocalizationState.LOCALIZED:
            return True
        held = self._atlas.surfaces_near(view, self._belief.pose).align(view.cloud, self._belief.pose)
        return match.fit.is_clearly_better_than(held.fit)

    def _accept(self, belief: Belief) -> None:
        self._belief, self.state, self._fitted_at = belief, LocalizationState.LOCALIZED, self._views.travel
