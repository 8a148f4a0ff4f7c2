"""Simulated drives with several lidars."""

from dataclasses import replace

import numpy as np

from steam_dicp_ros import Config, Odometry
from steam_dicp_ros.tools.simulation.drive import START_NS, UNITS
from support.drives import STREETS, scan_of

NAMES = tuple(name for name, _, _ in UNITS)


def mounts_of(lidars, rear_error=(0.0,) * 6):
    mounts = np.array([mount for _, mount, _ in UNITS[:lidars]])
    mounts[1] += rear_error
    return mounts.ravel().tolist()


def rig_scans(count, lidars=2, drive=STREETS, change=lambda scan: scan):
    """In the order of their arrival. `change` may alter a scan, or drop it."""
    scans = [scan_of(replace(drive, unit=unit), index) for index in range(count) for unit in range(lidars)]
    named = (
        replace(scan, sensor=NAMES[n % lidars], arrival_ns=scan.stamp_ns + 11 * 10**7) for n, scan in enumerate(scans)
    )
    arrived, last_ns = [], dict.fromkeys(NAMES, 0)
    for scan in filter(None, map(change, named)):  # no scan overtakes one of its own lidar
        last_ns[scan.sensor] = max(scan.arrival_ns, last_ns[scan.sensor] + 1)
        arrived.append(replace(scan, arrival_ns=last_ns[scan.sensor]))
    return sorted(arrived, key=lambda scan: scan.arrival_ns)


def while_(sensor, start, end, change):
    """A change to one lidar's scans between two times in seconds."""
    return lambda scan: (
        change(scan) if scan.sensor == sensor and start <= (scan.stamp_ns - START_NS) * 1e-9 < end else scan
    )


def late_by(seconds):
    return lambda scan: replace(scan, arrival_ns=scan.arrival_ns + round(seconds * 1e9))


def track_rig(scans, lidars=2, **settings):
    odometry = Odometry(Config(**{"lidars": NAMES[:lidars], "lidar_mounts": mounts_of(lidars)} | settings))
    return [estimate for scan in scans if odometry.process(scan) for _, estimate in odometry.believed()]


def lidar_states(estimates, index):
    return [one.health.lidars[index].state.value for one in estimates]
