"""A simulated drive as a folder in the layout of the Aeva sequences 00-03, or with several lidars as a bag."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import astuple, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.imu import ImuSample
from steam_dicp_ros.io.cloud import Cloud, aeva_cloud
from steam_dicp_ros.io.pose_lines import kitti_line, stamped_line, tum_line
from steam_dicp_ros.io.streams.gnss import GNSS
from steam_dicp_ros.io.streams.imu import IMU
from steam_dicp_ros.io.streams.stream import SensorMessage, Stream
from steam_dicp_ros.io.streams.wheels import WHEELS
from steam_dicp_ros.io.text import format_stamp
from steam_dicp_ros.tools.simulation.aids import gnss_fixes, wheel_samples
from steam_dicp_ros.tools.simulation.drive import START_NS, UNITS, Drive
from steam_dicp_ros.wheels import WheelSample

_TRUTH_STEP_NS, _MARGIN_NS = 5_000_000, 50_000_000


def write_drive(drive: Drive, folder: Path, indices: Iterable[int]) -> None:
    """Beside the layout's files: IMU, wheels, GNSS, the truth at 200 Hz, and for each point whether it moves."""
    for name in ("frames", "moving"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    end_ns = START_NS
    with (folder / "timestamps.txt").open("w") as stamps, (folder / "aeva_poses.txt").open("w") as poses:
        for index in indices:
            scan, moving = drive.labelled_scan(index)
            assert scan.doppler is not None and scan.time_offsets is not None
            np.column_stack([scan.points, scan.doppler, scan.time_offsets]).astype("<f4").tofile(
                folder / f"frames/{index:06}.bin"
            )
            moving.tofile(folder / f"moving/{index:06}.bool")
            stamps.write(format_stamp(scan.stamp_ns) + "\n")
            poses.write(kitti_line(drive.poses(np.array([scan.stamp_ns + round(sum(scan.time_span()) * 0.5e9)]))[0]))
            end_ns = scan.stamp_ns + round(1e9 / drive.rate)
    _write_truth(drive, folder, end_ns)
    for stream, samples in _samples(drive).items():
        with (folder / f"{stream.name}.csv").open("w") as file:
            file.write(",".join(stream.columns) + "\n")
            for one in takewhile(lambda one: one.stamp_ns < end_ns + _MARGIN_NS, samples):
                file.write(f"{format_stamp(one.stamp_ns)},{_cells(one)}\n")


def _samples(drive: Drive) -> dict[Stream, Iterator[Any]]:
    streams: dict[Stream, Iterator[Any]] = {
        IMU: drive.imu_samples(),
        WHEELS: wheel_samples(drive),
        GNSS: gnss_fixes(drive),
    }
    return {
        stream: (one for one in samples if one.stamp_ns > START_NS - _MARGIN_NS) for stream, samples in streams.items()
    }


def _cells(sample: Any) -> str:
    if isinstance(sample, ImuSample):
        return ",".join(f"{value:.5f}" for value in (*sample.angular_velocity, *sample.linear_acceleration))
    values = astuple(sample)[1:3] if isinstance(sample, WheelSample) else astuple(sample)[1:]
    return ",".join(f"{value:.12g}" for value in values)


def write_drive_bag(drive: Drive, lidars: int, folder: Path, indices: Iterable[int]) -> list[str]:
    """With the IMU, wheels, GNSS, /tf_static and the first lidar's truth. Gives the clouds' topics."""
    from steam_dicp_ros.io.bags.writer import write_bag  # the library needs none of its packages

    units, first, end_ns = [replace(drive, unit=unit) for unit in range(lidars)], UNITS[0][0], START_NS
    topics, period_ns = [f"/{name}/points" for name, _, _ in UNITS[:lidars]], round(1e9 / drive.rate)

    def clouds() -> Iterator[tuple[int, Cloud]]:
        nonlocal end_ns
        for index in indices:
            scans = [replace(one.labelled_scan(index)[0], sensor=topics[one.unit]) for one in units]
            for scan, (frame, _, _) in sorted(zip(scans, UNITS, strict=False), key=lambda pair: pair[0].stamp_ns):
                end_ns = scan.stamp_ns + period_ns
                yield end_ns, aeva_cloud(scan, frame)

    def messages() -> Iterator[tuple[int, Cloud | SensorMessage]]:
        streams = _samples(drive)
        samples, stamp_ns = heapq.merge(*streams.values(), key=lambda one: one.stamp_ns), 0
        for due_ns, cloud in clouds():
            while stamp_ns < due_ns:
                sample = next(samples)
                stamp_ns = sample.stamp_ns if isinstance(sample, ImuSample) else stamp_ns  # the scan waits for that
                yield min(sample.stamp_ns, due_ns), SensorMessage(sample, first, sample.stamp_ns)
            yield due_ns, cloud

    tree = {name: (first, pose_from_mount(mount)) for name, mount, _ in UNITS[1:lidars]}
    if folder.is_dir():
        folder.rmdir()  # it is empty, and the bag's writer wants to make it
    write_bag(folder, messages(), ("", f"/{first}/imu", "/wheels", "/gnss"), "mcap", tree)
    _write_truth(drive, folder, end_ns)
    return topics


def _write_truth(drive: Drive, folder: Path, end_ns: int) -> None:
    times: Array = np.arange(START_NS, end_ns + 2 * _TRUTH_STEP_NS, _TRUTH_STEP_NS)
    (folder / "groundtruth.tum").write_text("".join(map(tum_line, times, drive.poses(times))))
    (folder / "groundtruth_twist.txt").write_text("".join(map(stamped_line, times, drive.twists(times))))
