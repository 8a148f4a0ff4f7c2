"""What a peer is given so that the comparison is fair: the speed at the start, and undistorted scans."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.imu import ImuSample
from steam_dicp_ros.tools.benchmarks.peers import PeerInput

_STEP_GAIN = 0.05  # m, by which each step of a run-up is longer than the last: any ICP follows that
_STANDING_SCANS, _CRUISING_SCANS = 3, 5  # before and after those
_SAMPLES_PER_SCAN = 10


def undistorted(scan: PeerInput, step: Array, step_ns: int, pose_ns: int) -> Array:
    """The points as seen at `pose_ns`, if the sensor moves evenly by `step` (4 x 4) in each `step_ns`."""
    if len(scan.phases) == 0:
        return scan.points
    shares = (scan.stamps_ns - pose_ns)[:, None] / step_ns
    turn, chord = Rotation.from_matrix(step[:3, :3]).as_rotvec(), step[:3, 3]
    # To second order, which is exact enough for the turn of one scan.
    first_order = shares * (np.cross(turn, scan.points) + chord - 0.5 * np.cross(turn, chord))
    return scan.points + first_order + 0.5 * shares * np.cross(turn, first_order)


def run_up(points: Array, shift: Array, step_ns: int, pose_ns: int, resting_force: Array) -> Iterator[PeerInput]:
    """Scans that bring a peer up to speed, if it cannot be told its velocity.

    They show the first scan's undistorted `points` from further back. They begin at rest, and end one `step_ns` before
    `pose_ns`, with steps of `shift`. Their accelerometer reads `resting_force` throughout.
    """
    rising = np.linspace(0.0, 1.0, 2 + math.ceil(np.linalg.norm(shift) / _STEP_GAIN))
    shares = np.concatenate([np.zeros(_STANDING_SCANS), rising, np.ones(_CRUISING_SCANS)])
    for index in range(len(shares)):
        stamp_ns = pose_ns - (len(shares) - index) * step_ns
        imu = [
            ImuSample(stamp_ns - before * step_ns // _SAMPLES_PER_SCAN, np.zeros(3), resting_force)
            for before in reversed(range(_SAMPLES_PER_SCAN))
        ]
        yield PeerInput(points + shares[index:].sum() * shift, np.empty(0), np.full(len(points), stamp_ns), imu)
