"""Every reader holds a small part of its file in memory."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.streams.imu import IMU
from steam_dicp_ros.io.trajectories import read_trajectory
from support.clouds import aeva
from support.drives import STREETS, scan_of
from support.recordings import write_aeva, write_ros1, write_ros1_mcap, write_ros2

SCAN, COUNT = scan_of(STREETS, 0), 200
SCANS = [replace(SCAN, stamp_ns=SCAN.stamp_ns + index * 10**8) for index in range(COUNT)]
SIZE = COUNT * len(aeva(SCAN).data)  # about 75 MB; chunks have about 1 MB


def ros2(folder, suffix, **options):
    return next(write_ros2(folder / "bag", {"/points": map(aeva, SCANS)}, **options).glob(f"*.{suffix}"))


def cut(path):
    with path.open("r+b") as file:
        file.truncate(int(0.97 * path.stat().st_size))
    return path


WRITERS = {
    "mcap": lambda folder: ros2(folder, "mcap"),
    "mcap with zstd chunks": lambda folder: ros2(folder, "mcap", compression="storage"),
    "sqlite": lambda folder: ros2(folder, "db3", storage="sqlite3"),
    "zstd file": lambda folder: ros2(folder, "zstd", compression="file"),
    "ros1": lambda folder: write_ros1(folder / "a.bag", map(aeva, SCANS)),
    "ros1 in mcap": lambda folder: write_ros1_mcap(folder / "a.mcap", map(aeva, SCANS)),
    "cut mcap": lambda folder: cut(ros2(folder, "mcap")),
    "cut sqlite": lambda folder: cut(ros2(folder, "db3", storage="sqlite3")),
    "cut ros1": lambda folder: cut(write_ros1(folder / "a.bag", map(aeva, SCANS), "LZ4")),
    "folder": lambda folder: write_aeva(folder, SCANS, STREETS) or folder,
}


def with_peak(read):
    read()  # imports and type stores take memory too
    tracemalloc.start()
    try:
        return read(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", WRITERS)
def test_scans(tmp_path, kind):
    path = WRITERS[kind](tmp_path)
    count, peak = with_peak(lambda: sum(1 for _ in open_recording(path).clouds()))
    assert count > 0.9 * COUNT and peak < 0.15 * SIZE


def test_imu_samples(tmp_path):
    np.savetxt(tmp_path / "imu.csv", np.outer(np.arange(8000), np.full(7, 0.01)), delimiter=",")
    count, peak = with_peak(lambda: sum(1 for _ in IMU.read_table(tmp_path / "imu.csv", "imu")))
    assert count == 8000 and peak < 0.1 * (tmp_path / "imu.csv").stat().st_size


def test_a_trajectory_takes_little_more_than_its_poses(tmp_path):
    np.savetxt(tmp_path / "a.tum", np.outer(np.arange(4000), [1, 1, 1, 1, 0, 0, 0, 0]) + np.eye(8)[7])
    trajectory, peak = with_peak(lambda: read_trajectory(tmp_path / "a.tum"))
    assert len(trajectory.poses) == 4000 and peak < 3.5 * trajectory.poses.nbytes
