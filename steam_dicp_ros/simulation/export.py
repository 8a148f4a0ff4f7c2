"""A simulated drive as a folder in the layout of the Aeva sequences 00-03."""

from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

import numpy as np

from steam_dicp_ros.io.imu_messages import IMU_COLUMNS
from steam_dicp_ros.io.pose_lines import kitti_line, stamped_line, tum_line
from steam_dicp_ros.io.text import format_stamp
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.simulation.drive import START_NS, Drive

_TRUTH_STEP_NS, _IMU_MARGIN_NS = 5_000_000, 50_000_000


def write_drive(drive: Drive, folder: Path, indices: Iterable[int]) -> None:
    """Beside the layout's files: an IMU, the truth at 200 Hz, and a byte for each point that says if it moves."""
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
    times: Array = np.arange(START_NS, end_ns + 2 * _TRUTH_STEP_NS, _TRUTH_STEP_NS)
    (folder / "groundtruth.tum").write_text("".join(map(tum_line, times, drive.poses(times))))
    (folder / "groundtruth_twist.txt").write_text("".join(map(stamped_line, times, drive.twists(times))))
    with (folder / "imu.csv").open("w") as imu:
        imu.write(",".join(IMU_COLUMNS) + "\n")
        for one in takewhile(lambda one: one.stamp_ns < end_ns + _IMU_MARGIN_NS, drive.imu_samples()):
            if one.stamp_ns > START_NS - _IMU_MARGIN_NS:
                values = (f"{value:.5f}" for value in (*one.angular_velocity, *one.linear_acceleration))
                imu.write(",".join([format_stamp(one.stamp_ns), *values]) + "\n")
