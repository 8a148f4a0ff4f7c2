"""Ways to place a scan when its prediction will not do. Each leaves it as the window's newest segment."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import block_diag

from steam_dicp_ros.core.numerics.rotations import level_covariance
from steam_dicp_ros.core.numerics.se3 import between, inverse, retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.core.trajectory.knots import KNOT_SIZE, LEVER, Knots, reach_of
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.frame import Samples
from steam_dicp_ros.sensors.geometry.fit import Fit
from steam_dicp_ros.sensors.geometry.search import REACH, SEARCH_POINTS, search
from steam_dicp_ros.sensors.sampling import moved_rows
from steam_dicp_ros.tracking.prediction import WIDEST_PREDICTION_SIGMA
from steam_dicp_ros.tracking.registration import Registration
from steam_dicp_ros.tracking.scan_segment import ScanSegment
from steam_dicp_ros.tracking.scan_window import Draft, ScanWindow

# In a tenth of a second: what hard braking or a bump adds (m), and a turn rate that jumps by 3 rad/s (rad).
_SUDDEN_MOTION = np.repeat([0.1, 0.15], 3)
_SUDDEN_GROWTH = np.repeat([1.0, 0.25], 3)  # as powers of the time. A search over wider turns finds false fits
_UNEXPLAINED_JUMP = np.repeat([0.1, 0.002], 3)  # m and rad, at a scan that contradicts the map
WIDEST_SEARCH = np.repeat([10.0, 0.5], 3)  # m, rad: wider would let a few stray matches take the pose anywhere
_STOPPING_SPEED = 5.0  # m/s: from this, hard braking takes about a metre
_NEAR_A_STOP = np.repeat([1.0, 0.15], 3)  # m and rad from its last place, of a vehicle that stopped when its scans did


def without_points(window: ScanWindow, draft: Draft, may_have_jumped: bool = False) -> Registration:
    """Let the motion prior and the sensors carry the pose."""
    if may_have_jumped:
        draft = _with_jump(draft, np.diag(_UNEXPLAINED_JUMP**2))
    return window.attempt(draft._replace(frame=draft.frame.without_points(), parts=[]))


def after_blind_time(window: ScanWindow, draft: Draft) -> Registration:
    """Seek a scan that follows a time without points, within the covariance that this time has left."""
    without_points(window, draft)
    knots, covariance = window.segments[-1].knots, window.solver.covariance()[:6, :6]
    pose, variances = knots.poses[-1], covariance.diagonal()
    reach = math.sqrt(variances[:3].sum() + LEVER**2 * variances[3:].sum())
    draft = draft._replace(knots=knots, sigma=min(max(reach, draft.sigma), WIDEST_PREDICTION_SIGMA))
    first = window.attempt(draft)
    if (last := window.map.newest) is None:
        return first

    def shifted(step: Array) -> Draft:
        return _with_jump(draft, np.outer(step, step))._replace(knots=_moved(knots, step), sigma=REACH * draft.sigma)

    steps = []
    was_carried = any(sensor.reading_type for sensor in draft.measured)  # otherwise the covariance is honest
    is_misled = was_carried and window.map.usual_fit.conflicts_with_the_map(first.fit)
    if is_misled or reach >= REACH * draft.frame.voxel_size:
        steps = _search(window, draft, covariance, np.zeros(6), False)
        if np.linalg.norm(draft.previous.knots.rates[-1, :3]) < _STOPPING_SPEED:
            steps += _search(window, draft, np.diag(_NEAR_A_STOP**2), between(pose, last.knots.poses[-1]), False)
    if first.converged and not was_carried:  # nothing held it back, so a rival from the same place would end there too
        reached, size = between(pose, window.segments[-1].knots.poses[-1]), draft.frame.voxel_size
        steps = [step for step in steps if reach_of(step - reached, 1, 6, LEVER * size) > REACH * size]
    rivals = [*map(shifted, steps), *(_unaided_rivals(window, draft, last) if is_misled else ())]
    return _best(window, first, first.fit, rivals)


def _unaided_rivals(window: ScanWindow, draft: Draft, last: ScanSegment) -> Iterator[Draft]:
    """Places near where the `last` scan with points was heading. The sensors may have been wrong since."""
    seconds = seconds_between(last.frame.end_ns, draft.frame.end_ns)
    twist = last.lasting_twist(seconds)
    start = retract(last.knots.poses[-1], twist * (seconds - draft.timeline.seconds))
    alone = _by_lidar_alone(window, draft, start, twist)
    covariance = level_covariance(draft.frame.up, *np.minimum(_sudden_deviations(seconds), WIDEST_SEARCH)[::3])
    for step in _search(window, alone, covariance, np.zeros(6), False):
        knots = _moved(alone.knots, step)
        jump = between(draft.knots.poses[-1], knots.poses[-1])
        of_pose = covariance + np.outer(jump, jump)
        yield _with_jump(alone, block_diag(of_pose, of_pose / seconds**2))._replace(knots=knots, sigma=REACH)


def after_sudden_motion(window: ScanWindow, draft: Draft, first: Registration) -> Registration:
    """Seek a scan that fits poorly at its prediction, by the lidar alone: another sensor may have misled it."""
    pose, seconds = draft.previous.knots.poses[-1], draft.timeline.seconds
    alone = _by_lidar_alone(window, draft, pose, draft.previous.lasting_twist(seconds))
    start = alone.knots
    sudden, shares = _sudden_deviations(seconds), np.linspace(0.0, 1.0, len(start.poses))

    def bent(step: Array) -> Draft:
        poses = np.array([retract(pose, share * step) for pose, share in zip(start.poses, shares, strict=True)])
        rates = start.rates.copy()
        rates[1:] += step / seconds
        return alone._replace(knots=Knots(poses, rates), sudden_step=np.abs(step) + sudden / 3.0)

    # Where a verified sensor agrees with the first attempt, the scan's own fit is only half of the evidence.
    weight = 1 + any(factor.is_verified for factors in draft.measured.values() for factor in factors)
    to_beat = first.fit._replace(upright=weight * first.fit.upright, inliers=weight * first.fit.inliers)
    steps = _search(window, alone, np.diag(sudden**2), np.zeros(6), True)
    return _best(window, first, to_beat, map(bent, steps))


def _sudden_deviations(seconds: float) -> Array:
    return _SUDDEN_MOTION * max(seconds / 0.1, 1.0) ** _SUDDEN_GROWTH


def _by_lidar_alone(window: ScanWindow, draft: Draft, start: Array, twist: Array) -> Draft:
    """The draft without other sensors' readings, predicted from that pose and twist."""
    knots = window.predictor.knots([draft.frame], draft.timeline, start, twist, lidar_only=True)
    measured = {sensor: () if sensor.reading_type else factors for sensor, factors in draft.measured.items()}
    return draft._replace(knots=knots, measured=measured, sigma=WIDEST_PREDICTION_SIGMA)


def _moved(knots: Knots, step: Array) -> Knots:
    """All alike, so that the last takes that step."""
    return Knots(retract(knots.poses[-1], step) @ inverse(knots.poses[-1]) @ knots.poses, knots.rates)


def _best(window: ScanWindow, first: Registration, to_beat: Fit, rivals: Iterable[Draft]) -> Registration:
    """The window's attempt, which gave the `first`, stands unless one of its rivals fits clearly better.

    One that was cut short, with no measured velocity behind it, has no such claim, and yields to any better fit.
    """
    best, attempt = first, window.solver.attempt()
    for rival in rivals:
        result, has_claim = window.attempt(rival), rival.has_velocity or not best.is_cut_short
        if result.fit.is_clearly_better_than(to_beat) if has_claim else result.fit.is_better_than(to_beat):
            best, attempt, to_beat = result, window.solver.attempt(), result.fit
    window.solver.return_to(attempt)
    return best


def _search(window: ScanWindow, draft: Draft, covariance: Array, centre: Array, grows: bool) -> list[Array]:
    """The likeliest steps of the draft's last knot. If the step `grows`, it is zero at the start of the segment."""
    frame, timeline, pose = draft.frame, draft.timeline, draft.knots.poses[-1]
    keypoints = Samples.joined([frame.keypoints, *(part.keypoints for part in draft.parts)]).at_most(SEARCH_POINTS)
    node_times = timeline.node_times(frame.stamp_ns, keypoints.times)
    points = moved_rows(Curve(timeline, draft.knots).place(keypoints.vectors, node_times), inverse(pose))
    shares = node_times / (timeline.intervals * timeline.spans) if grows else np.ones(len(keypoints))
    with window.stopwatch.stage("search"):
        return search(points, shares, pose, covariance, window.map.planes.match, frame.voxel_size, centre)


def _with_jump(draft: Draft, covariance: Array) -> Draft:
    """The draft, with a pose, and perhaps a twist, that may also jump by that much from the scan before."""
    size, of_biases = KNOT_SIZE, draft.transition.wander
    wander = np.zeros((size + len(of_biases),) * 2)
    wander[: len(covariance), : len(covariance)], wander[size:, size:] = covariance, of_biases
    return draft._replace(transition=draft.transition._replace(wander=wander))
