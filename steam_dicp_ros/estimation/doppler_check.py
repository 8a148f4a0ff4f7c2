"""Testing the Doppler field against geometry, until geometry has given a verdict."""

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.estimate import DopplerState
from steam_dicp_ros.estimation.overlap import Overlap, Shift
from steam_dicp_ros.estimation.scan_pair import ScanPair
from steam_dicp_ros.frontend.frame import Frame
from steam_dicp_ros.scan import seconds_between

ADVICE = {
    DopplerState.FLIPPED: "Doppler is flipped: its sign is opposite to the motion that geometry shows, so it is not "
    "used. Change the sign of the parameter doppler_sign.",
    DopplerState.COMPENSATED: "Doppler is ego-compensated: static points read zero while geometry shows motion, so "
    "it is not used. Use the raw topic, name the raw field in doppler_field, or set use_doppler to false.",
}

_CLEAR_SHIFT = 0.7  # map voxels; a shorter one leaves most points in their voxel
_STILL_SPEED = 0.3  # m/s
_SLOW_BASELINE, _LONGEST_BASELINE = 0.45, 3.0  # s


class DopplerCheck:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.state = DopplerState.UNVERIFIED
        self.twist = np.zeros(6)  # what geometry showed, once Doppler is rejected
        self._reference: tuple[Frame, Array] | None = None
        self._claimed_shift = np.zeros(3)
        self._still_tests = 0

    @property
    def rejected(self) -> bool:
        return self.state in ADVICE

    def update(self, previous: Frame, previous_pose: Array, frame: Frame, predicted_pose: Array) -> None:
        """Compare `frame` with an earlier scan, once Doppler claims enough motion between them, or none at all."""
        if self.state is not DopplerState.UNVERIFIED or previous.ego is None or frame.ego is None:
            self._reference = None
            return
        if self._reference is None:
            self._reference, self._claimed_shift = (previous, previous_pose), np.zeros(3)
        reference, reference_pose = self._reference
        velocity = 0.5 * (previous.ego.velocity + frame.ego.velocity)
        self._claimed_shift += velocity * seconds_between(previous.end_ns, frame.end_ns)
        seconds, distance = seconds_between(reference.end_ns, frame.end_ns), np.linalg.norm(self._claimed_shift)

        moving = distance > _CLEAR_SHIFT * self._config.map_voxel_size
        # A claimed standstill is tested over one scan, for fast motion, and over several, for slow motion, in turn.
        still = distance < _STILL_SPEED * seconds and seconds > _SLOW_BASELINE * (self._still_tests % 2)
        if moving or still or seconds > _LONGEST_BASELINE:
            self._reference = None
            rotation = reference_pose[:3, :3].T @ predicted_pose[:3, :3]
            overlap = Overlap(reference, frame, self._config.map_voxel_size)
            if still:
                self._test_standstill(overlap.search(rotation), reference, frame)
            elif moving:
                self._test_motion(overlap, rotation, velocity)

    def _test_motion(self, overlap: Overlap, rotation: Array, velocity: Array) -> None:
        claimed = self._claimed_shift[None]
        # Flipped Doppler can spoil the estimated turn as well, so there is a second try without it.
        if (shift := overlap.along(claimed, rotation) or overlap.along(claimed, np.eye(3))) is not None:
            self.state = DopplerState.VERIFIED if shift.vector @ claimed[0] > 0.0 else DopplerState.FLIPPED
            self.twist = np.append(-velocity, np.zeros(3))

    def _test_standstill(self, shifts: list[Shift], reference: Frame, frame: Frame) -> None:
        self._still_tests += 1
        if shifts:
            # Turning on the spot and crossing traffic shift points too. Planes tell those from travel.
            twist = ScanPair(self._config, reference, frame).best_twist(shifts)
            if np.linalg.norm(twist[:3]) > 3.0 * _STILL_SPEED:
                self.state, self.twist = DopplerState.COMPENSATED, twist
