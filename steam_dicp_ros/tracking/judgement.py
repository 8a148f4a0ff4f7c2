"""Whether a registered scan can be trusted."""

from collections.abc import Sequence

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.motions import axis_names
from steam_dicp_ros.sensors.geometry.degeneracy import ENOUGH_SUPPORT
from steam_dicp_ros.sensors.geometry.fit import FEWEST_CONFLICTS, Fit
from steam_dicp_ros.tracking.registration import Registration
from steam_dicp_ros.tracking.scan_segment import ScanSegment, best_informed

_CONFLICT_RISE = 1.3  # a poor scan has this many times more conflicts than usual
_POOR_MARGIN, _CONTRADICTING_MARGIN = 0.1, 0.25  # above the usual share of conflicts
_VANISHED = 0.2  # of the usual inliers; a passing truck leaves more
_SLID = 0.5  # of the usual share of upright inliers
_USUAL_GAIN = 0.2  # the weight of each scan in the usual fit, which so follows a new scene within a second
# Where the planes are the sole measure of the speed, following traffic looks like a fit. So this share of the
# inliers must then face every motion, and the share of conflicts must stay below the second.
_SOLE_SUPPORT, _SOLE_CONFLICT_SHARE = 0.03, 0.42


def why_degraded(
    config: Config, segments: Sequence[ScanSegment], registration: Registration, fits_poorly: bool, to_base: Array
) -> str:
    """Why the step to the newest scan cannot be trusted, or nothing. `to_base` takes twists to the base frame."""
    previous, newest, fit = segments[-2], best_informed(segments), registration.fit
    if not newest.planes.is_matched:
        return f"fewer than {config.min_matches} keypoints match the map"
    # The first scan that sees a motion again corrects what went wrong meanwhile, so its step is uncertain too.
    for segment in (newest,) if previous.opens_window or newest.parts else (newest, previous):
        if (unobserved := segment.unobserved()).size:
            return f"nothing observes the motion in {axis_names(unobserved.twists @ to_base.T)}"
    doubts = [factor.doubt for factor in newest.sensor_factors if len(factor.observed.velocity_axes)]
    if doubts and all(doubts):
        return doubts[0]
    is_sole = not newest.observability.has_speed
    if is_sole and newest.constraints.support < _SOLE_SUPPORT * fit.inliers:
        return "too few planes fix the motion to do without a measured speed"
    if fits_poorly or (is_sole and fit.conflict_share > _SOLE_CONFLICT_SHARE):
        return "the scan fits the map poorly"
    if not registration.converged:
        return "the solve did not converge"
    # With nothing else to go by, the next few scans follow its points in the map, and then jump back.
    return "a recent scan was placed poorly" * (is_sole and any(segment.is_placed_poorly for segment in segments))


class UsualFit:
    """Walls leave few conflicts, and foliage, rain or traffic many, so a scan is judged against those before it."""

    def __init__(self) -> None:
        self._usual: Fit | None = None

    def observe(self, fit: Fit) -> None:
        usual = self._usual or fit
        self._usual = Fit(*(old + _USUAL_GAIN * (new - old) for old, new in zip(usual, fit, strict=True)))

    def is_poor(self, fit: Fit) -> bool:
        if self._usual is None:
            return fit.mostly_conflicts
        return self._more_conflicts(fit, _POOR_MARGIN) or self.misses_the_map(fit)

    def has_slid(self, fit: Fit) -> bool:
        """Whether little but the ground still fits. Far enough from its place, a scan has no conflicts either."""
        usual = self._usual
        share = 0.0 if usual is None else usual.upright / max(usual.keypoints, 1.0)
        return fit.upright + ENOUGH_SUPPORT < _SLID * share * fit.keypoints

    def conflicts_with_the_map(self, fit: Fit) -> bool:
        return fit.mostly_conflicts and self._more_conflicts(fit, _CONTRADICTING_MARGIN)

    def misses_the_map(self, fit: Fit) -> bool:
        """Whether its inliers have vanished, by count and by share: a view that opens or closes changes only one."""
        usual = self._usual
        if usual is None:
            return False
        expected = usual.inliers * min(fit.keypoints / max(usual.keypoints, 1.0), 1.0)
        return fit.inliers + ENOUGH_SUPPORT < _VANISHED * expected

    def _more_conflicts(self, fit: Fit, margin: float) -> bool:
        usual = self._usual
        return (
            usual is not None
            and fit.conflicts > _CONFLICT_RISE * usual.conflicts + FEWEST_CONFLICTS
            and fit.conflict_share > usual.conflict_share + margin
        )
