"""Small simulated drives, and scoring on them."""

from functools import cache

import numpy as np

from steam_dicp_ros import Config, Odometry
from steam_dicp_ros.tools.evaluation.metrics import evaluate
from steam_dicp_ros.tools.simulation.drive import Drive

RAYS = 24_000
STREETS, TUNNEL, HIGHWAY = (Drive(scene, seed=5, rays=RAYS) for scene in ("streets", "tunnel", "highway"))
REALISTIC = {
    scene: Drive(scene, seed=5, rays=2 * RAYS, lidar="realistic") for scene in ("streets", "tunnel", "highway")
}


@cache
def scan_of(drive, index):
    return drive.labelled_scan(index)[0]


def scans_of(drive, stop, start=0):
    return [scan_of(drive, index) for index in range(start, stop)]


def track(scans, **settings):
    odometry = Odometry(Config(**settings))
    return [odometry.process(scan) for scan in scans]


def poses_of(estimates):
    return np.array([estimate.pose for estimate in estimates])


def stamps_of(estimates):
    return np.array([estimate.stamp_ns for estimate in estimates])


def score(drive, estimates):
    return evaluate(poses_of(estimates), drive.poses(stamps_of(estimates)))


def states_of(estimates):
    return [estimate.health.state.value for estimate in estimates]


def twist_errors(drive, estimates):
    return np.array([estimate.twist for estimate in estimates]) - drive.twists(stamps_of(estimates))


def directions_of(scan):
    return scan.points / np.linalg.norm(scan.points, axis=1, keepdims=True)


def compensated(drive, scan):
    """The scan's Doppler with the sensor's own motion taken out."""
    return scan.doppler + directions_of(scan) @ drive.twists([scan.stamp_ns + 50_000_000])[0, :3]
