"""Telling static returns from moving ones by their Doppler."""

import numpy as np

from steam_dicp_ros.frontend.ego_velocity import EgoVelocity
from steam_dicp_ros.frontend.sampling import (
    COUNT,
    DOPPLER,
    RANGE,
    TIME,
    group,
    usable_ranges,
    voxel_keys,
)
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel
from steam_dicp_ros.scan import Scan

_LEAST_SPEED = 0.1  # m/s; slower is within the bias, however low the noise
# Returns are averaged up to this many thresholds. Cut off at one, a slow mover's tail would pass for static.
_AVERAGED_THRESHOLDS = 1.5
_SHARED_VARIANCE = 0.15  # of one return's: bias, which does not average out
_SUPPORT_VOXEL, _SUPPORT = 1.0, 3  # a mover has this many points in a voxel of this size (m)


@kernel
def _own_speeds(points: Array, times: Array, doppler: Array, ranges: Array, start: Array, change: Array) -> Array:
    speeds = np.empty(len(times), np.float32)
    vx, vy, vz = np.float32(start[0]), np.float32(start[1]), np.float32(start[2])
    ax, ay, az = np.float32(change[0]), np.float32(change[1]), np.float32(change[2])
    for n in range(len(speeds)):
        t = times[n]
        along = points[0, n] * (vx + ax * t) + points[1, n] * (vy + ay * t) + points[2, n] * (vz + az * t)
        speed = abs(doppler[n] + along / ranges[n])
        speeds[n] = speed if ranges[n] > 0.0 else np.float32(np.nan)
    return speeds


def own_speeds(points: Array, times: Array, doppler: Array, ranges: Array, ego: EgoVelocity) -> Array:
    """Each return's speed along its beam over the ground. NaN where its range is 0."""
    return _own_speeds(points, times, doppler, ranges, ego.velocity - ego.time * ego.acceleration, ego.acceleration)


def speed_threshold(ego: EgoVelocity, sigmas: float) -> float:
    return max(sigmas * ego.noise, _LEAST_SPEED)


def may_be_static(returns: Array, ego: EgoVelocity, sigmas: float) -> Array:
    """Which of the returns (rows x, y, z, time, Doppler, range) do not plainly move. `static_means` decides."""
    with np.errstate(invalid="ignore"):
        speeds = own_speeds(returns[:3], returns[TIME], returns[DOPPLER], returns[RANGE], ego)
        return speeds <= _AVERAGED_THRESHOLDS * speed_threshold(ego, sigmas)


def static_means(rows: Array, ego: EgoVelocity, sigmas: float) -> Array:
    """The indices of the static ones among means of returns. A mean has less noise, so it shows slower movers."""
    return _static_means(rows, ego.velocity, ego.acceleration, ego.time, sigmas * ego.noise)


@kernel
def _static_means(rows: Array, velocity: Array, acceleration: Array, time: float, threshold: float) -> Array:
    indices, count = np.empty(rows.shape[1], np.int64), 0
    for n in range(len(indices)):
        along = 0.0
        for i in range(3):
            along += rows[i, n] * (velocity[i] + acceleration[i] * (rows[TIME, n] - time))
        speed = rows[DOPPLER, n] + along / np.sqrt(rows[0, n] ** 2 + rows[1, n] ** 2 + rows[2, n] ** 2)
        square_limit = threshold**2 * (_SHARED_VARIANCE + (1.0 - _SHARED_VARIANCE) / rows[COUNT, n])
        indices[count] = n
        count += speed**2 < max(square_limit, (0.5 * _LEAST_SPEED) ** 2)
    return indices[:count]


def moving_mask(scan: Scan, ego: EgoVelocity, sigmas: float) -> Array:
    """Which points, at any range, lie on something that moves. A lone wild Doppler value is noise, not a mover."""
    assert scan.doppler is not None
    times = np.zeros(len(scan.points), np.float32) if scan.time_offsets is None else scan.time_offsets
    ranges = usable_ranges(scan.coordinates, times, *scan.time_span(), 0.1, 1e4)
    with np.errstate(invalid="ignore"):
        moving = own_speeds(scan.coordinates, times, scan.doppler, ranges, ego) > speed_threshold(ego, sigmas)
    labels, _ = group(voxel_keys(scan.coordinates, times, moving, _SUPPORT_VOXEL, np.zeros(3), 0.0, 0.0))
    labels = labels[moving]
    moving[moving] = np.bincount(labels)[labels] >= _SUPPORT
    return moving
