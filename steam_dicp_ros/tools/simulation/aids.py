"""Wheels and a GNSS receiver, both at the lidar. The errors' sizes are assumed."""

import itertools
from collections.abc import Iterator

import numpy as np

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.gnss import GROUND_AUGMENTED, NO_FIX, GnssFix
from steam_dicp_ros.maps.earth.geodesy import LocalFrame
from steam_dicp_ros.tools.simulation.drive import START_NS, Drive
from steam_dicp_ros.tools.simulation.scenes import is_in_tunnel
from steam_dicp_ros.wheels import WheelSample

ORIGIN, _ROAD_BEARING = (48.0, 11.0, 600.0), 0.8  # of the scene: degrees and m; rad from east
_WHEEL_RATE, _FIX_RATE = 40, 4  # Hz
_TYRE_ERROR, _RATE_GAIN_ERROR, _BUS_DELAY = 0.02, 0.03, 0.03  # shares, and s
_WHEEL_NOISE = np.array([0.015, 0.01])  # m/s, rad/s
_FIX_DEVIATIONS = np.array([0.03, 0.03, 0.05])  # m
_WAVES, _LONGEST_WAVE = 6, 200.0  # of the fixes' slow error; s


def wheel_samples(drive: Drive) -> Iterator[WheelSample]:
    """Without end, from just before the drive."""
    rng = np.random.default_rng([drive.seed, 8])
    gains = rng.normal(1.0, [_TYRE_ERROR, _RATE_GAIN_ERROR])
    for second in itertools.count(-1):
        times = second + (np.arange(_WHEEL_RATE) + 0.6) / _WHEEL_RATE
        true = drive.motion.twists(times - _BUS_DELAY)[:, [0, 5]]
        readings = (gains * true + rng.normal(0.0, _WHEEL_NOISE, true.shape)) * (np.abs(true[:, :1]) > 1e-3)
        for time, (speed, yaw_rate) in zip(times, readings.round(3).tolist(), strict=True):
            yield WheelSample(START_NS + 1000 * round(time * 1e6), speed, yaw_rate)


def on_earth(drive: Drive, stamps_ns: Array) -> Array:
    """The lidar's true poses, east, north and up from `ORIGIN`."""
    return pose_from_mount((0.0, 0.0, 0.0, 0.0, 0.0, _ROAD_BEARING)) @ drive.motion.poses((stamps_ns - START_NS) * 1e-9)


def gnss_fixes(drive: Drive) -> Iterator[GnssFix]:
    """Of an RTK receiver, without end. It has no fix in the tunnel."""
    rng, frame = np.random.default_rng([drive.seed, 9]), LocalFrame(ORIGIN)
    frequencies = 2.0 * np.pi / _LONGEST_WAVE * 2.0 ** np.arange(_WAVES)[:, None]
    phases = rng.uniform(0.0, 2.0 * np.pi, (_WAVES, 3))
    for count in itertools.count():
        stamp_ns = START_NS + round(1e9 * (count + 0.1) / _FIX_RATE)
        slow = np.sin(frequencies * count / _FIX_RATE + phases).sum(axis=0) / np.sqrt(_WAVES)
        position = on_earth(drive, np.array([stamp_ns]))[0, :3, 3] + _FIX_DEVIATIONS * (slow + rng.normal(0.0, 0.5, 3))
        along = drive.motion.poses(np.array([1e-9 * (stamp_ns - START_NS)]))[0, 0, 3]
        status = NO_FIX if drive.scene == "tunnel" and is_in_tunnel(along) else GROUND_AUGMENTED
        latitude, longitude, altitude = (0.0, 0.0, 0.0) if status == NO_FIX else frame.geodetic_of(position)
        yield GnssFix(stamp_ns, latitude, longitude, altitude, _FIX_DEVIATIONS[0], _FIX_DEVIATIONS[2], status)
