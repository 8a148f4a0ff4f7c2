"""Simulated drives with their IMU."""

from dataclasses import replace
from itertools import takewhile

import numpy as np

from steam_dicp_ros import Config, ImuSample, Odometry
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.io.bags.writer import write_bag
from steam_dicp_ros.io.streams.stream import SensorMessage
from steam_dicp_ros.tools.simulation.drive import START_NS
from support.clouds import aeva
from support.drives import scans_of

TURNED = (0.1, 0.0, -0.05, np.pi, 0.0, np.pi / 2)


def samples_of(drive, scans):
    wanted = takewhile(lambda one: one.stamp_ns < START_NS + scans * 10**8 + 10**7, drive.imu_samples())
    return [one for one in wanted if one.stamp_ns > START_NS - 10**8]


def seconds_of(sample):
    return (sample.stamp_ns - START_NS) * 1e-9


def with_rates(samples, change):
    return [replace(one, angular_velocity=change(np.array(one.angular_velocity))) for one in samples]


def mounted(samples, mount):
    """As an IMU with these axes reads them."""
    turn = pose_from_mount(mount)[:3, :3]
    return [ImuSample(one.stamp_ns, one.angular_velocity @ turn, one.linear_acceleration @ turn) for one in samples]


def estimates_with_imu(odometry, scans, samples, ahead=0.11):
    """Before each scan, the samples up to `ahead` seconds after its stamp are added."""
    waiting = list(reversed(samples))
    for scan in scans:
        while waiting and waiting[-1].stamp_ns < scan.stamp_ns + ahead * 1e9:
            odometry.add_imu(waiting.pop())
        yield odometry.process(scan)


def track_with_imu(scans, samples, ahead=0.11, **settings):
    return list(estimates_with_imu(Odometry(Config(use_imu=True, **settings)), scans, samples, ahead))


def imu_states(estimates):
    return [one.health.imu.value for one in estimates]


def write_imu_bag(path, drive, count, links=True):
    """Clouds on /front/points, and an IMU with the axes `TURNED` on /front/imu."""
    messages = [(scan.stamp_ns + 11 * 10**7, aeva(scan)) for scan in scans_of(drive, count)]
    messages += [(one.stamp_ns, SensorMessage(one, "imu", 0)) for one in mounted(samples_of(drive, count), TURNED)]
    tree = {"imu": ("lidar", pose_from_mount(TURNED))} if links else {}
    write_bag(path, sorted(messages, key=lambda one: one[0]), ("/front/points", "/front/imu"), "mcap", tree)
    return path
