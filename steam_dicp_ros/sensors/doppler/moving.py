"""Telling static returns from moving ones by their Doppler."""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.sensors.doppler.ego_velocity import EgoVelocity
from steam_dicp_ros.sensors.doppler.readout import unwrapped
from steam_dicp_ros.sensors.sampling import (
    COUNT,
    DOPPLER,
    LARGEST_DOPPLER,
    RANGE,
    TIME,
    group,
    take_columns,
    time_order,
    usable_ranges,
    voxel_keys,
)

_QUEUE_SHARE = 0.42  # of the threshold. Where traffic creeps, a mean that is a little off more likely moves than not
_LEAST_SPEED = 0.1  # m/s; slower is within the bias, however low the noise
# Returns are averaged up to this many thresholds. Cut off at one, a slow mover's tail would pass for static.
_AVERAGED_THRESHOLDS = 1.5
_SHARED_VARIANCE = 0.15  # of one return's: bias, which does not average out
_SUPPORT_VOXEL, _SUPPORT = 1.0, 3  # a mover has this many points in a voxel of this size (m)


@kernel
def _speeds_within(
    points: Array,
    times: Array,
    doppler: Array,
    ranges: Array,
    velocity: Array,
    change: Array,
    time: float,
    low: float,
    high: float,
) -> Array:
    """Whether each return's speed over the ground, along its beam, is above `low` and up to `high`."""
    within, least, most = np.empty(len(times), np.bool_), np.float32(low), np.float32(high)
    ax, ay, az = np.float32(change[0]), np.float32(change[1]), np.float32(change[2])
    vx, vy = np.float32(velocity[0] - time * change[0]), np.float32(velocity[1] - time * change[1])
    vz = np.float32(velocity[2] - time * change[2])
    for n in range(len(within)):
        t = times[n]
        along = points[0, n] * (vx + ax * t) + points[1, n] * (vy + ay * t) + points[2, n] * (vz + az * t)
        speed = abs(doppler[n] + along / ranges[n])
        within[n] = (ranges[n] > 0.0) & (speed > least) & (speed <= most)
    return within


def speed_threshold(ego: EgoVelocity, sigmas: float) -> float:
    return max(sigmas * ego.noise, _LEAST_SPEED)


def may_be_static(returns: Array, ego: EgoVelocity, sigmas: float) -> Array:
    """Which of the returns (rows x, y, z, time, Doppler, range) do not plainly move. `static_means` decides."""
    fastest = _AVERAGED_THRESHOLDS * speed_threshold(ego, sigmas)
    return _speeds_within(returns[:3], returns[TIME], returns[DOPPLER], returns[RANGE], *ego[:3], -1.0, fastest)


def static_means(rows: Array, ego: EgoVelocity, sigmas: float, in_time_order: bool = False) -> Array:
    """The static ones among means of returns. A mean has less noise, so it shows slower movers."""
    threshold = sigmas * ego.noise * (_QUEUE_SHARE if ego.in_queue else 1.0)
    return _static_means(rows, ego.velocity, ego.acceleration, ego.time, threshold, in_time_order)


@kernel
def _static_means(
    rows: Array, velocity: Array, acceleration: Array, time: float, threshold: float, in_time_order: bool
) -> Array:
    indices, count = np.empty(rows.shape[1], np.int64), np.uint64(0)
    vx, vy, vz, ax, ay, az = velocity[0], velocity[1], velocity[2], acceleration[0], acceleration[1], acceleration[2]
    for n in range(len(indices)):
        x, y, z, t = rows[0, n], rows[1, n], rows[2, n], rows[TIME, n] - time
        along = x * (vx + ax * t) + y * (vy + ay * t) + z * (vz + az * t)
        speed = rows[DOPPLER, n] + along / np.sqrt(x * x + y * y + z * z)
        square_limit = threshold**2 * (_SHARED_VARIANCE + (1.0 - _SHARED_VARIANCE) / rows[COUNT, n])
        indices[n] = not speed**2 >= max(square_limit, (0.5 * _LEAST_SPEED) ** 2)  # one without Doppler stays
    for n in range(len(indices)):  # from flags to indices, in place
        is_static, indices[count] = np.uint64(indices[n]), n
        count += is_static
    chosen = time_order(rows[TIME], indices[:count]) if in_time_order else indices[:count]
    return take_columns(rows, chosen, len(chosen) + 1)


def moving_mask(scan: Scan, ego: EgoVelocity, sigmas: float) -> Array:
    """Which points, at any range, lie on something that moves. A lone wild Doppler value is noise, not a mover."""
    assert scan.doppler is not None
    times = np.zeros(len(scan.points), np.float32) if scan.time_offsets is None else scan.time_offsets
    ranges = usable_ranges(scan.coordinates, times, *scan.time_span(), 0.1, 1e4)
    slowest, doppler = speed_threshold(ego, sigmas), scan.doppler
    if ego.period:
        doppler = unwrapped(scan.coordinates, ranges, doppler, ego.velocity, ego.period)
    moving = _speeds_within(scan.coordinates, times, doppler, ranges, *ego[:3], slowest, LARGEST_DOPPLER)
    labels, _ = group(voxel_keys(scan.coordinates, times, moving, _SUPPORT_VOXEL, np.zeros(3), 0.0, 0.0))
    labels = labels[moving]
    moving[moving] = np.bincount(labels)[labels] >= _SUPPORT
    return moving
