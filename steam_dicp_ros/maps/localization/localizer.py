"""Where the vehicle is in a saved map.

Rival poses are weighed until one is far likelier than all others. A Kalman filter then holds that one: the odometry
carries it, and matches to the map correct it along what they constrain. It has to beat its rivals again from time to
time, whenever the map does not fit, and after the vehicle may have been moved.
"""

from enum import Enum
from pathlib import Path

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.gnss import GnssFix
from steam_dicp_ros.maps.atlas import are_alike
from steam_dicp_ros.maps.continuity import Continuity, Gaps
from steam_dicp_ros.maps.earth.geodesy import GeodeticPose, LocalFrame
from steam_dicp_ros.maps.earth.gnss_localizer import GnssLocalizer
from steam_dicp_ros.maps.graph.drift import unseen_motion
from steam_dicp_ros.maps.localization.belief import Belief, MapPose
from steam_dicp_ros.maps.localization.guess import USUAL_DEVIATION, Guess
from steam_dicp_ros.maps.localization.hint import Hint
from steam_dicp_ros.maps.localization.trail import MATCH_PERIOD, Trail
from steam_dicp_ros.maps.recognition.prior import FAR
from steam_dicp_ros.maps.recognition.rivals import Outcome, Rivals
from steam_dicp_ros.maps.saved_map import SavedMap
from steam_dicp_ros.maps.submaps import SUBMAP_LENGTH
from steam_dicp_ros.maps.surfaces import MATCH_COVARIANCE
from steam_dicp_ros.settled_scan import SettledScan

# m of travel between two looks. The first grows after each one in vain; the last holds while the map fits.
_FIRST_WAIT, _LONGEST_WAIT, _CHECK_WAIT = 1.0, 16.0, 150.0
_WAIT_GROWTH = 1.3
_ON_THE_PATH = 5.0  # m from the mapping drive's, where the map ought to fit
_LOOSEST_POSITION, _LOOSEST_TURN = 3.0, 0.02  # m and rad, of a first pose's deviation along what no plane faces

_MOVED = 0.5, 0.01  # m and rad, of the deviation by which extending a map may have moved a place


class LocalizationState(str, Enum):
    SEARCHING = "searching"  # there is no pose
    AMBIGUOUS = "ambiguous"  # nor here, since several places fit
    LOCALIZED = "localized"
    OFF_MAP = "off_map"  # the odometry carries the pose


_WITH_POSE = LocalizationState.LOCALIZED, LocalizationState.OFF_MAP


class Localizer:
    """`add` and `guess` belong to one thread. `locate` and the properties may be used by a second."""

    def __init__(self, path: Path | str, search_whole_map: bool = True, config: Config | None = None) -> None:
        """`path` is what `steam-dicp map` or `ClosedMap.save` wrote. Raises `InputError` if it cannot be used.

        Without `search_whole_map`, only poses near a guess or near the last known one are taken.
        With `use_gnss` in `config`, fixes choose among the rival places of a map that is placed on the earth.
        """
        self.map = SavedMap(Path(path).expanduser())
        self.gnss: GnssLocalizer | None = None
        self._frame: LocalFrame | None = None
        self._hint: Hint | None = None  # from the fixes, while there is no pose
        if config is not None and config.use_gnss:
            self.use_gnss(config)
        self.fit = 0.0  # the share of the upright points that lay on the map's surfaces, at the newest match
        self._atlas, self._trail, self._searches_all = self.map.atlas, Trail(), search_whole_map
        self._continuity, self._gaps = Continuity(), Gaps()
        self._state = LocalizationState.SEARCHING
        self._beliefs: list[Belief] = []  # the pose, if the state has one. Otherwise guesses, one for each floor
        self._held: Belief | None = None  # the pose, for the other thread
        self._rivals: Rivals | None = None
        self._guess: tuple[Guess, Array | None] | None = None  # not yet placed, with the T_odom_base it holds for
        self._loosest = _LOOSEST_POSITION
        self._scans, self._fitted_at = 0, 0.0  # since the last match; the travel when nothing last spoke against it
        self._look_at, self._wait = 0.0, _FIRST_WAIT
        self._settled = np.eye(4)  # T_odom_base of the newest scan,
        self._present: Array | None = None  # and of the newest estimate

    @property
    def state(self) -> LocalizationState:
        state = self._state
        return LocalizationState.SEARCHING if state in _WITH_POSE and self._continuity.is_doubted else state

    @property
    def map_from_odom(self) -> Array | None:
        """T_map_odom, or None while the place is not known."""
        held = None if self._continuity.is_doubted else self._held
        return None if held is None else held.map_from_odom

    @property
    def matched(self) -> Belief | None:
        """The pose at the newest scan, while the map fits."""
        return self._held if self._state is LocalizationState.LOCALIZED else None

    @property
    def likeliest_map_from_odom(self) -> Array:
        """Somewhere to show the scan: by the pose, the best rival or the guess, or else from where the map begins."""
        if self._state not in _WITH_POSE and (rivals := self.rivals):
            return rivals[0][0]
        if self._beliefs:
            return self._beliefs[0].map_from_odom
        return self._atlas.poses[0] @ inverse(self._settled)

    @property
    def rivals(self) -> list[tuple[Array, float]]:
        """While there is no pose: each T_map_odom that is being weighed, with its probability, the likeliest first."""
        rivals = [one for one in (self._rivals.all if self._rivals else []) if np.isfinite(one.log_weight)]
        total = np.logaddexp.reduce([one.log_weight for one in rivals])
        return [(one.to_map, float(np.exp(one.log_weight - total))) for one in rivals]

    def guess(self, x: float, y: float, yaw: float, deviation: float = USUAL_DEVIATION, z: float | None = None) -> None:
        """Start again near this pose, in m and rad. It holds for the newest estimate, or else for the first scan."""
        self._guess = Guess(x, y, yaw, deviation, z), self._present
        self._loosest = max(_LOOSEST_POSITION, 2.0 * deviation)
        self._start_search([])
        self._place_guess()

    def take_over(self, other: "Localizer") -> None:
        """Go on from one in another map: near its pose, if one map extends the other, or both a third."""
        self._trail, self._gaps, self._continuity = other._trail, other._gaps, other._continuity
        self._settled, self._present, self._loosest = other._settled, other._present, other._loosest
        if self.map.graph.frame_id == other.map.graph.frame_id:
            self._guess, self.gnss = other._guess, other.gnss
            self._start_search([one.loosened(self._atlas.up_at(one.pose[:3, 3]), *_MOVED) for one in other._beliefs])

    def use_gnss(self, config: Config, keeps_fixes: bool = False) -> None:
        if (placement := self.map.graph.placement) is None:
            log.warning("the map was made without GNSS, so fixes cannot help to find the place in it")
        self._frame = None if placement is None else placement.frame()
        self.gnss = GnssLocalizer(config, self._frame, keeps_fixes)

    def add_fix(self, fix: GnssFix) -> None:
        """Before the scan that follows it. Any thread may call it. It is ignored without `use_gnss`."""
        if self.gnss is not None:
            self.gnss.add_fix(fix)

    def expect_restart(self) -> None:
        """The odometry is about to start again, so its next poses have nothing to do with the earlier ones."""
        self._present = None
        self._continuity.note_break()
        if self.gnss is not None:
            self.gnss.expect_restart()

    def add(self, scan: SettledScan) -> None:
        if self.gnss is not None:
            self.gnss.add(scan)
        self.follow(scan)

    def follow(self, scan: SettledScan) -> None:
        """The same, if another has passed the scan on to `gnss`."""
        gap, self._settled = self._gaps.before(scan.stamp_ns), scan.pose
        self._beliefs = [belief.carried_to(scan) for belief in self._beliefs]
        if gap or not scan.is_linked:
            motion = unseen_motion(gap, scan.is_linked)
            loose = [one.loosened(self._atlas.up_at(one.pose[:3, 3]), *motion) for one in self._beliefs]
            self._start_search([] if gap < 0.0 else loose)
        if self._guess is not None and self._guess[1] is None and (scan.is_first or not self._trail):
            self._guess = self._guess[0], scan.pose
        self._trail.add(scan, scan.is_linked and not gap)
        self._scans += 1
        if self._scans >= MATCH_PERIOD:
            self._scans = 0
            self._update()
        self._held = self._beliefs[0] if self._state in _WITH_POSE else None
        self._continuity.note_settled(scan)
        self._place_guess()

    def locate(self, estimate: Estimate) -> MapPose | None:
        """The odometry's newest estimate in the map. None while the place is not known."""
        self._continuity.note_estimate(estimate)
        self._present = estimate.pose
        if self._continuity.is_doubted or (held := self._held) is None:
            return None
        return held.located(estimate, MATCH_COVARIANCE)

    def geodetic(self, located: MapPose) -> GeodeticPose | None:
        """Of what `locate` gave, with the map's own uncertainty. None unless the map is placed on the earth."""
        if (placement := self.map.graph.placement) is None:
            return None
        self._frame = self._frame or placement.frame()
        covariance = located.covariance + placement.covariance_at(self._atlas.poses, located.pose)
        return self._frame.geodetic_pose(located.stamp_ns, located.pose, covariance)

    def on_earth(self, estimate: Estimate, located: MapPose | None) -> GeodeticPose | None:
        """By the map, if that is placed and `locate` gave a pose in it, and else by the fixes."""
        by_fixes = None if self.gnss is None else self.gnss.on_earth(estimate, self.gnss.locate(estimate))
        return (None if located is None else self.geodetic(located)) or by_fixes

    def _start_search(self, beliefs: list[Belief]) -> None:
        self._held, self._state, self.fit = None, LocalizationState.SEARCHING, 0.0
        self._beliefs, self._rivals, self._look_at, self._wait = beliefs, None, self._trail.travel, _FIRST_WAIT

    def _place_guess(self) -> None:
        if self._guess is not None and self._trail and not self._continuity.is_doubted:
            (guess, present), self._guess = self._guess, None
            beliefs = guess.beliefs(self._atlas, self._settled if present is None else present, self._trail.stances)
            self._start_search([belief.at(self._settled) for belief in beliefs])
            self._scans = MATCH_PERIOD - 1

    def _update(self) -> None:
        trail = self._trail
        if self._state in _WITH_POSE:
            self._track(self._beliefs[0])
        if self._state is not LocalizationState.LOCALIZED and trail.renew_if_changed():
            self._look_at, self._wait = trail.travel, _FIRST_WAIT
        if trail.travel >= self._look_at and trail:
            self._look()
            self._look_at = trail.travel + self._wait * trail.scale
            self._wait = float(np.clip(_WAIT_GROWTH * self._wait, _FIRST_WAIT, _LONGEST_WAIT))
            if self._state is LocalizationState.LOCALIZED:
                self._look_at, self._wait = trail.travel + _CHECK_WAIT * trail.scale, _LONGEST_WAIT

    def _track(self, belief: Belief) -> None:
        view, travel = self._trail.newest_view(self._settled), self._trail.travel
        if view.cloud.size == 0:
            self._state, self.fit = LocalizationState.OFF_MAP, 0.0
            return
        surfaces = self._atlas.surfaces_near(view, belief.pose)
        match = surfaces.align(view.cloud, belief.pose, is_rough=not belief.is_sharp(view.scale))
        self.fit = match.explained
        if match.is_convincing or (match.is_plausible and belief.is_sharp(view.scale) and belief.expects(match)):
            self._accept(belief.corrected(match))
            return
        self._state = LocalizationState.OFF_MAP
        self._look_at = min(self._look_at, travel + self._wait * view.scale)
        if not (surfaces.distance_to_path(belief.pose[:3, 3]) < _ON_THE_PATH * view.scale and match.is_contradicted):
            self._fitted_at = travel
        elif travel - self._fitted_at > SUBMAP_LENGTH * view.scale:
            self._start_search([belief])

    def _look(self) -> None:
        self._hint = None if self._state in _WITH_POSE else Hint.of(self.gnss, self.map, self._trail.stances)
        if self._guess is not None or not (self._expected or self._searches_all):
            return
        whole, place = self._trail.landmarks(self._settled)
        found = [one.pose for one in self._atlas.candidates(place, whole.scale)]
        found = [pose for pose in found if self._searches_all or self._log_prior(pose) > -FAR]
        is_unopposed = self._state is LocalizationState.LOCALIZED and all(
            are_alike(pose, self._beliefs[0].pose, whole.scale) for pose in found
        )
        if is_unopposed or not (found or self._expected or self._rivals):
            return
        if self._rivals is None or self._rivals.is_full:
            self._rivals = Rivals(self._atlas, whole.scale)
        outcome = self._rivals.weigh(
            self._trail.look(self._settled, whole, place),
            [(pose, None) for pose in found],
            [belief.expectation for belief in self._expected],
            lambda pose, _: self._log_prior(pose),
        )
        if outcome is not None:
            self._judge(outcome, self._rivals.refutes_the_expected())

    @property
    def _expected(self) -> list[Belief]:
        """A guess or the last pose binds, so fixes say where to look only without those."""
        return self._beliefs or ([] if self._hint is None else self._hint.beliefs)

    def _log_prior(self, pose: Array) -> float:
        own = max((belief.expectation.log_prior(pose) for belief in self._beliefs), default=-FAR)
        if self._hint is None or (self._beliefs and own <= -FAR):
            return own
        by_fixes = self._hint.log_prior(pose)
        return max(own + by_fixes, 1.0 - FAR) if self._beliefs else by_fixes

    def _judge(self, outcome: Outcome, is_refuted: bool) -> None:
        match, is_near = outcome.match, outcome.leader.log_prior > -FAR
        if self._state not in _WITH_POSE:
            self.fit = match.explained
        if outcome.is_decided and is_near:
            belief = min(self._expected, key=lambda one: one.expectation.surprise(match.pose)).corrected(match)
            if (belief.covariance.diagonal() < np.repeat([self._loosest, _LOOSEST_TURN], 3) ** 2).all():
                self._accept(belief)
        elif outcome.is_decided and self._searches_all:
            if self._beliefs:
                metres = np.linalg.norm(match.pose[:3, 3] - self._beliefs[0].pose[:3, 3])
                log.warning(f"the map refutes the guess or the last pose. The vehicle is {metres:.0f} m from there")
            self._accept(Belief.of(match, self._settled))
        elif is_refuted and self._searches_all and self._beliefs:
            log.warning("the map refutes the guess or the last pose, so the whole map is searched")
            self._start_search([])
        elif outcome.fits:
            self._state = LocalizationState.AMBIGUOUS
        elif self._state not in _WITH_POSE:
            self._state = LocalizationState.SEARCHING

    def _accept(self, belief: Belief) -> None:
        self._beliefs, self._held, self._rivals, self._fitted_at = [belief], belief, None, self._trail.travel
        self._state = LocalizationState.LOCALIZED
