"""Pairing the poses of two files."""

from pathlib import Path

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.reading import ScanReader
from steam_dicp_ros.io.recording import Recording
from steam_dicp_ros.io.trajectories import Trajectory, read_trajectory


def paired_poses(estimate_path: Path, truth_path: Path, skip: int) -> tuple[Array, Array]:
    """By time if both have stamps, and else by line. The ground truth may be a data set's folder."""
    estimate, truth = read_trajectory(estimate_path), read_truth(truth_path)
    if estimate.stamps_ns is None or truth.stamps_ns is None:
        if len(estimate.poses) != len(truth.poses):
            raise InputError(
                f"without stamps, poses are paired by line, but {estimate_path} has {len(estimate.poses)} "
                f"and {truth_path} has {len(truth.poses)}"
            )
        pairs = estimate.poses[skip:], truth.poses[skip:]
    else:
        stamps = estimate.stamps_ns[skip:]
        covered = truth.covers(stamps)
        if len(stamps) and not covered.any():
            spans = (f"{one.min() * 1e-9:.3f} to {one.max() * 1e-9:.3f} s" for one in (stamps, truth.stamps_ns))
            raise InputError("the estimate ({}) and the ground truth ({}) do not overlap in time".format(*spans))
        if not covered.all():
            log.warning(f"{np.sum(~covered)} pose(s) outside the ground truth's time span are left out")
        pairs = estimate.poses[skip:][covered], truth.at(stamps[covered])
    if len(pairs[0]) < 2:
        raise InputError(f"only {len(pairs[0])} pose(s) can be compared after skipping {skip}; it takes two")
    return pairs


def read_truth(path: Path) -> Trajectory:
    if path.name == "aeva_poses.txt" and (path.parent / "frames").is_dir():
        poses, stamps = read_trajectory(path).poses, _mid_scans(open_recording(path.parent, "aeva"))
        return Trajectory(poses, stamps if len(stamps) == len(poses) else None)
    if not path.is_dir():
        return read_trajectory(path)
    recording = open_recording(path)
    truth = recording.ground_truth()
    if truth is None:
        raise InputError(f"{path} holds no ground truth")
    return Trajectory(truth.trajectory.poses, _mid_scans(recording)) if truth.at_mid_scan else truth.trajectory


def _mid_scans(recording: Recording) -> Array:
    reader = ScanReader(recording, Config(use_doppler=False))
    stamps = [
        scan.stamp_ns + round(sum(scan.time_span()) * 0.5e9) for _, _, scan, *_ in reader.read(recording.clouds())
    ]
    if reader.skips.total:
        raise InputError(f"the ground truth holds for the middle of each scan, but {reader.skips.last}")
    return np.array(stamps)
