"""The real node in its own process, fed a simulated drive over DDS on this machine alone."""

import os
import signal
import subprocess
import sys
import time

import numpy as np

from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import SteamDicpError
from steam_dicp_ros.io.cloud import Cloud, point_records
from steam_dicp_ros.ros.commands.demo_client import DemoClient
from steam_dicp_ros.ros.environment import local_environment
from steam_dicp_ros.ros.messages import pose_matrix
from steam_dicp_ros.ros.runtime import ros_context
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.tools.benchmarks.resources import memory_megabytes, processor_seconds
from steam_dicp_ros.tools.evaluation import metrics
from steam_dicp_ros.tools.simulation.drive import Drive

# Padding that brings a point to the 36 bytes, and so a cloud to the 3 MB, of a real driver.
_OTHER_FIELDS = ("intensity", "signal_quality", "reflectivity", "point_flags_lsb")
_START_TIMEOUT = 300.0  # s


def run_demo(drive: Drive, frames: int, best_effort: bool) -> dict[str, str]:
    os.environ.update(local_environment())
    log.info(f"simulating {frames} scans of a {drive.scene}")
    clouds = [_driver_cloud(scan) for scan in drive.scans(frames)]
    with (
        subprocess.Popen([sys.executable, "-m", "steam_dicp_ros.ros.main"]) as process,
        subprocess.Popen(
            [sys.executable, "-m", "steam_dicp_ros.ros.commands.bare_node", *["--best-effort"] * best_effort]
        ) as bare,
        ros_context(["demo"]),
    ):
        try:
            client = DemoClient(best_effort)
            client.spin(_START_TIMEOUT, until=lambda: client.connected() or process.poll() is not None)
            if not client.connected():
                raise SteamDicpError("the node did not come up; see its messages above")
            client.spin(1.0)
            log.info(f"playing at {drive.rate:g} Hz")
            began, used = time.monotonic(), processor_seconds(process.pid)
            sent, sent_bare = [], {}
            for index, cloud in enumerate(clouds):  # the bare node gets each half a period later
                sent.append(client.send(cloud, began + index / drive.rate))
                sent_bare[cloud.stamp_ns] = client.send(cloud, began + (index + 0.5) / drive.rate, bare=True)
            client.spin(2.0, until=lambda: len(client.received) == frames)
            load = (processor_seconds(process.pid) - used) / (time.monotonic() - began)
            megabytes = memory_megabytes(peak=True, pid=process.pid)
        finally:
            process.send_signal(signal.SIGINT)
            bare.terminate()
        client.node.destroy_node()
    if len(client.received) < 2:
        raise SteamDicpError(f"only {len(client.received)} of {frames} scans gave a pose")

    stamps = np.array([one.header.stamp.sec * 10**9 + one.header.stamp.nanosec for _, one in client.received])
    causes = np.searchsorted([cloud.stamp_ns for cloud in clouds], stamps, side="right") - 1
    delays = 1e3 * (np.array([moment for moment, _ in client.received]) - np.array(sent)[causes])
    poses = np.array([pose_matrix(one.pose.pose.position, one.pose.pose.orientation) for _, one in client.received])
    bare_delays = [1e3 * (moment - sent_bare[stamp]) for stamp, moment in client.bare_answers.items()]
    size = np.mean([cloud.row_step for cloud in clouds]) / 1e6
    return {
        "Input": f"simulated {drive.scene}, {drive.lidar} lidar, {size:.1f} MB clouds at {drive.rate:g} Hz",
        "Received": f"{len(poses)} poses for {frames} scans, and {client.maps} maps",
        **metrics.describe(metrics.evaluate(poses, drive.poses(stamps))),
        "Delay, cloud to pose": f"{np.median(delays):.1f} ms median, {np.percentile(delays, 99):.1f} ms p99",
        "Delay of a bare node": f"{np.median(bare_delays):.1f} ms median" if bare_delays else "no answer",
        "Node": f"{100.0 * load:.0f} % of one core, {megabytes:.0f} MB at peak",
    }


def _driver_cloud(scan: Scan) -> Cloud:
    assert scan.doppler is not None and scan.time_offsets is not None
    others = dict.fromkeys(_OTHER_FIELDS, np.zeros(len(scan.points), np.float32))
    records = point_records(
        scan.points, velocity=scan.doppler, time_offset_ns=(scan.time_offsets * 1e9).astype("<i4"), **others
    )
    return Cloud.from_records(scan.stamp_ns, "lidar", records)
