"""Testing the Doppler field against geometry, again and again, so that every verdict can be revised."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.knots import LEVER
from steam_dicp_ros.estimate import DopplerState
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.doppler.ego_velocity import CREEP, reachable_change
from steam_dicp_ros.sensors.evidence import DECISIVE, Evidence
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.overlap import LEAST_SHIFT, Overlap

# Map voxels of claimed travel. The first tells the sign soonest; longer ones tell the scale, and serve sparse scans.
_BASELINES = (0.7, 2.5, 7.0)
_SLOW_BASELINE, _LONGEST_BASELINE = 0.45, 3.0  # s: the least for a test of slow motion, and the most for any
_PATIENCE = 1.0  # s; a slow vehicle does not wait longer for the longest
_PAUSE = 4.0  # s between tests while they agree with the verdict
_SCALE_TOLERANCE, _SHIFT_TOLERANCE = 0.03, 0.15  # of the travel; map voxels
_MISLEADING_SPEED = 2.0  # m/s: slower, creeping traffic can pass for the scene
_GROSS_SCALE = 2.0  # a wrong unit is off by more
_SELF_MATCH = 0.6  # of the hits of a peak near no shift: with as many there, the scan pattern may match itself
_RIVAL = 0.7  # of the highest peak's hits: with as many where Doppler claims, it is not contradicted
_BLUR_GAIN, _BLUR_TIME = 0.3, 0.7  # the weight of each scan; s before a test, in which it is measured
_FAULTS = "flipped", "compensated", "too fast", "too slow"


class Finding(NamedTuple):
    state: DopplerState
    twist: Array  # what geometry showed
    scale: float = 1.0  # Doppler's travel over geometry's
    is_steady: bool = True  # whether the latest tests found the same scale, so that one factor would cure it

    @property
    def hypothesis(self) -> str:
        if self.state is DopplerState.MISSCALED:
            return "too fast" if self.scale > 1.0 else "too slow"
        return str(self.state.value)

    @property
    def is_slight(self) -> bool:
        return self.state is DopplerState.MISSCALED and 1.0 / _GROSS_SCALE < self.scale < _GROSS_SCALE

    @property
    def is_to_scale(self) -> bool:
        return 1.0 / _GROSS_SCALE < self.scale**2 < _GROSS_SCALE

    def evidence(self, speed: float) -> float:
        """The log-odds that it is true and no chance, for a test at that speed (m/s)."""
        if self.is_slight or (self.state is DopplerState.FLIPPED and not self.is_to_scale):
            return 0.4 * DECISIVE  # jitter or a blurred peak explains the first, and the second takes two faults
        return 0.7 * DECISIVE if self.state.is_rejection and speed < _MISLEADING_SPEED else DECISIVE


@dataclass(eq=False)
class _Baseline:
    """An earlier scan, and how far Doppler claims that the sensor has come since."""

    frame: Frame
    pose: Array
    stage: int  # in `_BASELINES`
    claimed: Array = field(default_factory=lambda: np.zeros(3))  # as if it had not turned
    chord: Array = field(default_factory=lambda: np.zeros(3))  # with the estimated turns, in the earlier scan's frame


class DopplerCheck:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._ray_offset: Array | None = None
        self._length: Callable[[Array], float] = lambda vector: math.hypot(*vector[:3])
        self._still_tests = self._last_ns = 0
        self._slack = CREEP  # m/s, by which Doppler and geometry may differ with no fault
        self._predicted: Array | None = None  # the pose of the last scan, as it was tested
        self._was_verified = False  # until then, it may be wrong Doppler that spoils the turns
        self._blur = 0.0  # m, by which errors of the predicted turns have lately moved the points
        self._begin_again(Finding(DopplerState.UNVERIFIED, np.zeros(6)))

    def _begin_again(self, verdict: Finding) -> None:
        """Drop all the evidence. A rejection stands until it is overturned."""
        presumed = verdict.hypothesis if verdict.hypothesis in _FAULTS else None
        self.verdict, self._evidence, self._pause = (
            verdict,
            Evidence(("unverified", "verified", *_FAULTS), presumed),
            0.0,
        )
        self._findings: list[Finding] = []  # the latest ones that agree with each other
        self._baseline: _Baseline | None = None

    @property
    def rejected(self) -> bool:
        return self.verdict.state.is_rejection

    def advice(self) -> str:
        """What is wrong and what cures it, or nothing."""
        if self._ray_offset is not None:
            origin = np.round(self._ray_offset + self._config.ray_origin, 2) + 0.0
            return (
                "Doppler is displaced: its rays do not start at the cloud's origin, as in a cloud that was moved into "
                "the base frame, so it is not used. Use the cloud in the lidar's own frame, or set ray_origin to the "
                f"lidar's place in this one, which is near {origin.tolist()}."
            )
        scale = f"set doppler_scale to {self._config.doppler_scale / self.verdict.scale:.3g}"
        if not self.verdict.is_steady:
            return "Doppler disagrees with geometry by a factor that changes, so it is not used. No setting cures that."
        if self.verdict.state is DopplerState.FLIPPED:
            return (
                "Doppler is flipped: its sign is opposite to the motion that geometry shows, so it is not used. "
                f"Change the sign of the parameter doppler_sign{'' if self.verdict.is_to_scale else f', and {scale}'}."
            )
        if self.verdict.state is DopplerState.COMPENSATED:
            return (
                "Doppler is ego-compensated: static points read zero while geometry shows motion, so it is not used. "
                "Use the raw topic, name the raw field in doppler_field, or set use_doppler to false."
            )
        if self.verdict.state is DopplerState.MISSCALED:
            return (
                f"Doppler is out of scale: it reads {self.verdict.scale:.3g} times the speed that geometry shows, so "
                f"it is not used. If its unit is not m/s, {scale}; else check the stamps and the points' unit."
            )
        return ""

    def update(self, previous: Frame, previous_pose: Array, frame: Frame, predicted_pose: Array) -> None:
        """Compare `frame` with an earlier scan, once Doppler claims enough motion between them, or none at all."""
        if (doppler := frame.doppler) is not None and (doppler.ray_offset is None) != (self._ray_offset is None):
            state = DopplerState.UNVERIFIED if doppler.ray_offset is None else DopplerState.DISPLACED
            self._begin_again(Finding(state, np.append(doppler.ego.velocity, np.zeros(3))))
            self._ray_offset = doppler.ray_offset
        if self._ray_offset is not None:
            return
        if previous.end_ns != self._last_ns:  # the claimed travel lacks the scans in between
            self._baseline = self._predicted = None
        if self._predicted is not None and self._pause < _BLUR_TIME:
            self._blur += _BLUR_GAIN * (LEVER * math.hypot(*between(self._predicted, previous_pose)[3:]) - self._blur)
        self._predicted = predicted_pose
        if previous.ego is None or frame.ego is None:
            return
        self._last_ns, self._length = frame.end_ns, frame.ego.level_length
        self._slack = CREEP + frame.ego.rounding
        seconds = seconds_between(previous.end_ns, frame.end_ns)
        before, now = previous.ego.velocity, frame.ego.velocity
        if self._length(now - before) > reachable_change(seconds):
            # No vehicle does that: the field itself has changed.
            before = now
            self._begin_again(self.verdict if self.rejected else self.verdict._replace(state=DopplerState.UNVERIFIED))
        self._pause -= seconds
        if self._pause > 0.0:
            return
        if self._baseline is None:
            self._baseline = _Baseline(
                previous, previous_pose, 0 if self.verdict.state is DopplerState.UNVERIFIED else len(_BASELINES) - 1
            )
        baseline = self._baseline
        rotation_before, rotation = (baseline.pose[:3, :3].T @ pose[:3, :3] for pose in (previous_pose, predicted_pose))
        baseline.claimed += 0.5 * (before + now) * seconds
        baseline.chord += 0.5 * (rotation_before @ before + rotation @ now) * seconds
        self._test(baseline, frame, rotation)

    def _test(self, baseline: _Baseline, frame: Frame, rotation: Array) -> None:
        seconds, distance = seconds_between(baseline.frame.end_ns, frame.end_ns), self._length(baseline.claimed)
        finding, wanted = None, _BASELINES[baseline.stage if seconds < _PATIENCE else min(baseline.stage, 1)]
        # A claimed standstill is tested over one scan, for fast motion, and over several, for slow motion, in turn.
        if distance < CREEP * seconds and seconds > _SLOW_BASELINE * (self._still_tests % 2):
            self._still_tests += 1
            finding = self._test_standstill(baseline.frame, frame, rotation)
        elif distance > max(wanted * frame.voxel_size, 2.0 * CREEP * seconds):
            finding = self._test_motion(baseline, frame, rotation)
            baseline.stage += 1
            if finding is None and baseline.stage < len(_BASELINES) and self.verdict.state is DopplerState.UNVERIFIED:
                return
        elif seconds < _LONGEST_BASELINE:
            return
        self._baseline = None
        speed = max(distance / seconds, 0.0 if finding is None else self._length(finding.twist))
        self._weigh(finding, speed, speed * seconds)

    def _weigh(self, finding: Finding | None, speed: float, distance: float) -> None:
        if finding is None:
            if speed < CREEP:
                self._evidence.fade()
            else:  # a fault would likely have shown. Otherwise one of many tries would find a false peak, and decide
                self._evidence.add({fault: -0.5 * DECISIVE for fault in _FAULTS if fault != self._evidence.verdict})
            self._findings, self._pause = [], 0.0 if self._evidence.verdict is None else _PAUSE
            return
        alike = [one for one in self._findings if one.hypothesis == finding.hypothesis]
        self._findings = [*alike[-2:], finding]
        evidence = finding.evidence(speed)
        if finding.state.is_rejection and self._was_verified:
            evidence *= distance / max(distance, 2.0 * self._blur)  # a wrong turn looks like a shift
        if self._evidence.add({finding.hypothesis: evidence}) == finding.hypothesis:
            scales = [one.scale for one in (*self._findings, finding)]  # the first comes from the shortest baseline
            is_steady = not finding.state.is_rejection or max(scales) ** 2 < _GROSS_SCALE * min(scales) ** 2
            self.verdict = finding._replace(scale=float(np.median(scales)), is_steady=is_steady)
            self._was_verified |= finding.state is DopplerState.VERIFIED
        if finding.state is self.verdict.state and alike:
            self._pause = _PAUSE

    def _test_motion(self, baseline: _Baseline, later: Frame, rotation: Array) -> Finding | None:
        overlap, seconds = Overlap(baseline.frame, later), seconds_between(baseline.frame.end_ns, later.end_ns)
        claimed, shifts = baseline.chord, overlap.along(baseline.chord, rotation)
        if not shifts or self.verdict.state is DopplerState.UNVERIFIED:  # wrong Doppler can spoil the turn as well
            straight = overlap.along(baseline.claimed, np.eye(3))
            if straight and (not shifts or _RIVAL * straight[0].hits > shifts[0].hits):
                claimed, shifts = baseline.claimed, straight
        distance = self._length(claimed)
        tolerance = _SCALE_TOLERANCE * distance + _SHIFT_TOLERANCE * later.voxel_size + self._slack * seconds
        for shift in shifts:  # evenly spaced posts give several
            if self._length(shift.vector - claimed) < tolerance and shift.hits > _RIVAL * shifts[0].hits:
                misscaled = self.verdict.state is DopplerState.MISSCALED
                if misscaled and self._length(shift.vector - claimed / self.verdict.scale) < tolerance:
                    return None  # too short a baseline to tell
                return Finding(DopplerState.VERIFIED, shift.twist(seconds))
        # A scan pattern matches itself at no shift, and traffic that keeps pace does too.
        if not shifts or (seen := self._length(shifts[0].vector)) < LEAST_SHIFT * later.voxel_size:
            return None
        peak, too_many_at_rest = shifts[0], _SELF_MATCH if distance > _GROSS_SCALE * seen else 1.0
        if overlap.most_hits_at(np.zeros(3), peak) >= too_many_at_rest * peak.hits:
            return None
        state = DopplerState.FLIPPED if peak.vector @ claimed < 0.0 else DopplerState.MISSCALED
        finding = Finding(state, peak.twist(seconds), distance / seen)
        return finding if finding.is_slight or overlap.most_hits_at(claimed, peak) < _RIVAL * peak.hits else None

    def _test_standstill(self, earlier: Frame, later: Frame, rotation: Array) -> Finding | None:
        shifts = Overlap(earlier, later).search(rotation)
        if shifts and self._length(shifts[0].vector) > LEAST_SHIFT * later.voxel_size:
            twist = shifts[0].twist(seconds_between(earlier.end_ns, later.end_ns))
            if np.linalg.norm(twist[:3]) > 3.0 * CREEP + self._slack:
                return Finding(DopplerState.COMPENSATED, twist)
        return None
