"""A simulated drive as a folder in the layout of the Aeva sequences 00-03, or with several lidars as a bag."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.io.cloud import Cloud, aeva_cloud
from steam_dicp_ros.io.imu_messages import IMU_COLUMNS, ImuMessage
from steam_dicp_ros.io.pose_lines import kitti_line, stamped_line, tum_line
from steam_dicp_ros.io.text import format_stamp
from steam_dicp_ros.tools.simulation.drive import START_NS, UNITS, Drive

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
    _write_truth(drive, folder, end_ns)
    with (folder / "imu.csv").open("w") as imu:
        imu.write(",".join(IMU_COLUMNS) + "\n")
        for one in takewhile(lambda one: one.stamp_ns < end_ns + _IMU_MARGIN_NS, drive.imu_samples()):
            if one.stamp_ns > START_NS - _IMU_MARGIN_NS:
                values = (f"{value:.5f}" for value in (*one.angular_velocity, *one.linear_acceleration))
                imu.write(",".join([format_stamp(one.stamp_ns), *values]) + "\n")


def write_drive_bag(drive: Drive, lidars: int, folder: Path, indices: Iterable[int]) -> list[str]:
    """With the IMU, /tf_static and the first lidar's truth. Gives the clouds' topics."""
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

    def messages() -> Iterator[tuple[int, Cloud | ImuMessage]]:
        samples, stamp_ns = (one for one in drive.imu_samples() if one.stamp_ns > START_NS - _IMU_MARGIN_NS), 0
        for due_ns, cloud in clouds():
            while stamp_ns < due_ns:
                stamp_ns = (sample := next(samples)).stamp_ns
                yield min(stamp_ns, due_ns), ImuMessage(sample, first, stamp_ns)
            yield due_ns, cloud

    tree = {name: (first, pose_from_mount(mount)) for name, mount, _ in UNITS[1:lidars]}
    if folder.is_dir():
        folder.rmdir()  # it is empty, and the bag's writer wants to make it
    write_bag(folder, messages(), ("", f"/{first}/imu"), "mcap", tree)
    _write_truth(drive, folder, end_ns)
    return topics


def _write_truth(drive: Drive, folder: Path, end_ns: int) -> None:
    times: Array = np.arange(START_NS, end_ns + 2 * _TRUTH_STEP_NS, _TRUTH_STEP_NS)
    (folder / "groundtruth.tum").write_text("".join(map(tum_line, times, drive.poses(times))))
    (folder / "groundtruth_twist.txt").write_text("".join(map(stamped_line, times, drive.twists(times))))
