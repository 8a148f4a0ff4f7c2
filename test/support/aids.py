"""Wheels and fixes for the small simulated drives."""

from dataclasses import replace
from itertools import takewhile

import numpy as np

from steam_dicp_ros import Config, GnssFix, Odometry
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.maps.earth.geodesy import LocalFrame
from steam_dicp_ros.tools.simulation.aids import wheel_samples
from steam_dicp_ros.tools.simulation.drive import START_NS
from support.imu import samples_of

ORIGIN, ANTENNA = (-33.9, 151.2, 40.0), (-1.0, 0.4, 1.5)
FRAME, ON_EARTH = LocalFrame(ORIGIN), pose_from_mount((30.0, -70.0, 2.0, 0.0, 0.0, 2.5))
WITH_GNSS = Config(use_gnss=True, gnss_antenna=ANTENNA, gnss_origin=ORIGIN)


def until(samples, seconds):
    return list(takewhile(lambda one: one.stamp_ns < START_NS + 1e9 * seconds, samples))


def wheels_of(drive, seconds, change=lambda time, speed: speed):
    samples = until(wheel_samples(drive), seconds)
    return [replace(one, speed=change(1e-9 * (one.stamp_ns - START_NS), one.speed)) for one in samples]


def with_wheels(drive, samples, **settings):
    odometry = Odometry(Config(use_wheels=True, **settings))
    for sample in samples:
        odometry.add_wheels(sample)
    for sample in samples_of(drive, len(samples) // 4) if odometry.config.use_imu else ():
        odometry.add_imu(sample)
    return odometry


def fixes_along(truth, deviation, seed=0, error=lambda index: 0.0, **values):
    """One at every other pose of a drive through `support.places`, with a constant error and white noise."""
    rng, antennas = np.random.default_rng(seed), (ON_EARTH @ truth @ [*ANTENNA, 1.0])[:, :3]
    places = antennas + deviation * (rng.normal(0, 0.7, 3) + rng.normal(0, 0.4, antennas.shape))
    return [
        replace(
            GnssFix(index * 10**8, *FRAME.geodetic_of(places[index] + error(index)), deviation, deviation), **values
        )
        for index in range(0, len(truth), 2)
    ]


def fed(taker, fixes):
    for fix in fixes:
        taker.add_fix(fix)
    return taker
