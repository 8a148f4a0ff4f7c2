"""Finding the map again after a gap or a lost track."""

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.solver.anchor import Anchor
from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.degeneracy import ENOUGH_SUPPORT
from steam_dicp_ros.tracking.tracker import SETTLED_DEVIATION, Tracker, TrialWindow

_SWERVES = (0.0, 1.0, -1.0, 2.0, -2.0, 3.0, -3.0, 4.5, -4.5, 6.0, -6.0)  # deviations of the turn rate during the gap
_WIDEST_ANCHOR = np.repeat([30.0, 0.5], 3)  # m, rad: wider would let a few stray matches take the pose anywhere


def is_gap(config: Config, last: SensorState, frame: Frame) -> bool:
    return frame.end_ns - last.stamp_ns > 1e9 * frame.time.longest_interval(config.max_gap)


def recover(
    config: Config, tracker: Tracker, frame: Frame, others: list[Frame], last: SensorState, lost: bool
) -> str | None:
    """Open a window at `frame`, in the old map or else in a new one where the motion leads, and say which.

    None, and no window opens, while a `lost` track still waits for the old map to fit: that is for `max_gap`.
    """
    seconds, velocity = seconds_between(last.stamp_ns, frame.end_ns), tracker.velocity_of(frame)
    guesses = [last.extrapolated(frame.end_ns, velocity, swerve) for swerve in _SWERVES]
    if (turn_rates := tracker.turn_rates(frame, last.stamp_ns)) is not None:
        guesses.insert(0, last.carried_to(frame.end_ns, velocity, turn_rates))
    tracker.close()
    trial = _best_window(tracker, frame, others, guesses)
    fit, message = trial.registration.fit, f"resumed after {seconds:.2f} s without a usable scan"
    # After a gap, little of the map may be in view. A lost track has all of it, and must fit it as well as ever.
    if not (tracker.usual_fit.is_poor(fit) if lost else tracker.usual_fit.conflicts_with_the_map(fit)):
        tracker.adopt(trial)
        return message
    if lost and not is_gap(config, last, frame):
        return None
    tracker.begin_map(frame, guesses[0].pose, guesses[0].twist)
    return message + ", with a new map"


def _best_window(tracker: Tracker, frame: Frame, others: list[Frame], guesses: list[SensorState]) -> TrialWindow:
    """From the guess that fits the map best. The first wins unless it is clearly bettered."""
    trials = [tracker.try_window(frame, _anchor_at(guess), guess.twist, others) for guess in guesses]
    best = max(trials, key=lambda trial: trial.registration.fit.upright)
    if not best.registration.fit.is_clearly_better_than(trials[0].registration.fit):
        best = trials[0]
    if best.registration.fit.upright >= ENOUGH_SUPPORT:
        return best
    # The ground's noise would turn the heading at random, so the guess's is kept.
    anchor, yaw_axis = _anchor_at(guesses[0]), 3 + np.argmax(np.abs(guesses[0].up))
    anchor.deviations[yaw_axis] = SETTLED_DEVIATION
    return tracker.try_window(frame, anchor, guesses[0].twist, others)


def _anchor_at(guess: SensorState) -> Anchor:
    pose_deviations = np.sqrt(np.diag(guess.covariance)[:6])
    return Anchor(guess.pose, np.minimum(pose_deviations, _WIDEST_ANCHOR))
