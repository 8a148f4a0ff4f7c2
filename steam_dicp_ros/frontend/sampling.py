"""Voxel sampling. Points are (3, N); keys name voxels; points with equal keys form a group."""

import numpy as np

from steam_dicp_ros.numerics.voxel_table import EMPTY, home_slot, voxel_key
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel

# Returns are stored as the rows x, y, z, then these. In means of returns, their count takes the place of the range.
TIME, DOPPLER, RANGE, COUNT = 3, 4, 5, 5
LARGEST_DOPPLER = 1e3  # m/s; anything beyond is a marker for no value
GOLDEN_STEP = 0.6180339887
_DRAWS = 1 << 24  # the resolution of the chance that a return stays
_EVEN_RANGE = 10.0  # m, added to each range, so that the nearest returns keep a share


def spread_indices(count: int, wanted: int) -> Array:
    """Up to `wanted` of `count` indices, at golden-ratio steps, which meet every beam however they are interleaved."""
    return (np.arange(min(wanted, count)) * GOLDEN_STEP % 1.0 * count).astype(np.int64)


@kernel
def usable_ranges(points: Array, times: Array, first: float, last: float, near: float, far: float) -> Array:
    """Each point's range, or 0 where its range or its time is out of bounds or not a number."""
    ranges = np.empty(len(times), np.float32)
    for n in range(len(ranges)):
        distance = np.sqrt(points[0, n] * points[0, n] + points[1, n] * points[1, n] + points[2, n] * points[2, n])
        inside = (distance >= near) & (distance <= far) & (times[n] >= first) & (times[n] <= last)
        ranges[n] = distance if inside else np.float32(0.0)
    return ranges


@kernel
def thin_returns(points: Array, times: Array, doppler: Array, ranges: Array, wanted: int) -> Array:
    """Rows x, y, z, time, Doppler and range of about `wanted` of the returns whose range is not 0.

    Near returns crowd together, so the chance of staying rises with range. The draw is a golden-ratio sequence,
    which is even along every beam however the beams are interleaved.
    """
    count, total = 0, np.float32(0.0)
    for n in range(len(ranges)):
        count += ranges[n] > 0.0
        total += ranges[n]
    slope = np.float32(wanted * _DRAWS / (total + count * _EVEN_RANGE) if count > wanted else _DRAWS)
    stays = np.empty(len(ranges), np.uint8)
    for n in range(len(ranges)):
        draw = np.int32((np.uint32(n) * np.uint32(0x9E3779B9) >> np.uint32(8)) & np.uint32(_DRAWS - 1))
        stays[n] = (ranges[n] > 0.0) & (np.float32(draw) < slope * (ranges[n] + np.float32(_EVEN_RANGE)))
    chosen, kept = np.empty(len(ranges) + 1, np.uint32), np.uint64(0)
    for n in range(len(ranges)):  # without a branch, which would be mispredicted half of the time
        chosen[kept] = n
        kept += np.uint64(stays[n])
    rows = np.empty((6, int(kept)), np.float32)
    for column in range(rows.shape[1]):
        n = chosen[column]
        rows[0, column], rows[1, column], rows[2, column] = points[0, n], points[1, n], points[2, n]
        rows[TIME, column], rows[DOPPLER, column], rows[RANGE, column] = times[n], doppler[n], ranges[n]
    return rows


@kernel
def time_order(times: Array, indices: Array) -> Array:
    """`indices` by rising time, to a thousandth of the span: a counting sort."""
    first, last = np.inf, -np.inf
    for index in indices:
        first, last = min(first, times[index]), max(last, times[index])
    rate, starts = 1023.0 / max(last - first, 1e-9), np.zeros(1025, np.int64)
    for index in indices:
        starts[int((times[index] - first) * rate) + 1] += 1
    for bucket in range(1024):
        starts[bucket + 1] += starts[bucket]
    ordered = np.empty(len(indices), np.int64)
    for index in indices:
        bucket = int((times[index] - first) * rate)
        ordered[starts[bucket]] = index
        starts[bucket] += 1
    return ordered


@kernel
def voxel_keys(points: Array, times: Array, keep: Array, size: float, shift: Array, first: float, rate: float) -> Array:
    """Keys of voxels in space and in time, at `rate` (at most 8 a scan) slices a second; EMPTY where not kept."""
    keys, scale = np.empty(len(times), np.int64), np.float32(1.0 / size)
    sx, sy, sz = np.float32(shift[0]), np.float32(shift[1]), np.float32(shift[2])
    for n in range(len(keys)):
        moment = np.int64(np.int32((times[n] - np.float32(first)) * np.float32(rate)) & 7)
        key = voxel_key(points[0, n] * scale + sx, points[1, n] * scale + sy, points[2, n] * scale + sz) | moment << 60
        keys[n] = key if keep[n] else EMPTY
    return keys


@kernel
def group(keys: Array) -> tuple[Array, int]:
    """Each key's group, numbered by first appearance, and the number of groups. EMPTY stays EMPTY."""
    size = 64
    while size < 2 * len(keys):
        size *= 2
    slots, known = np.full(size, EMPTY, np.int32), np.empty(len(keys), np.int64)
    labels, count = np.empty(len(keys), np.int32), 0
    for n in range(len(keys)):
        key, label = keys[n], EMPTY
        if key != EMPTY:
            slot = home_slot(key, size - 1)
            label = slots[np.uint64(slot)]
            while label != EMPTY and known[np.uint64(label)] != key:
                slot = (slot + 1) & (size - 1)
                label = slots[np.uint64(slot)]
            if label == EMPTY:
                slots[slot] = label = count
                known[count] = key
                count += 1
        labels[n] = label
    return labels, count


@kernel
def pick(labels: Array, count: int) -> Array:
    """The index of one member of each group: scattered like a random choice, but repeatable."""
    chosen, best = np.empty(count, np.int64), np.full(count, -1, np.int64)
    for n in range(len(labels)):
        if labels[n] != EMPTY:
            label, lot = np.uint64(labels[n]), home_slot(n * n, 0xFFFFFF)
            if lot > best[label]:
                best[label], chosen[label] = lot, n
    return chosen


@kernel
def average(labels: Array, count: int, points: Array, times: Array, doppler: Array) -> Array:
    """Rows x, y, z, time, Doppler and member count, with a column for each group."""
    sums = np.zeros((count, 6), np.float32)
    for n in range(len(labels)):
        if labels[n] != EMPTY:
            label = np.uint64(labels[n])
            for i in range(3):
                sums[label, i] += points[i, n]
            sums[label, TIME] += times[n]
            sums[label, DOPPLER] += doppler[n]
            sums[label, COUNT] += np.float32(1.0)
    return means_of(sums)


@kernel
def means_of(sums: Array) -> Array:
    """From a row of five sums and their count for each group, to a column of means and that count."""
    means = np.empty((6, len(sums)))
    for column in range(len(sums)):
        means[COUNT, column] = sums[column, COUNT]
        scale = 1.0 / sums[column, COUNT]
        for i in range(5):
            means[i, column] = sums[column, i] * scale
    return means


@kernel
def one_per_voxel(points: Array, size: float, shift: Array) -> Array:
    """Indices of one of `points` in each voxel of a grid that is moved by `shift` voxels."""
    keys = np.empty(points.shape[1], np.int64)
    for n in range(len(keys)):
        keys[n] = voxel_key(
            points[0, n] / size + shift[0], points[1, n] / size + shift[1], points[2, n] / size + shift[2]
        )
    labels, count = group(keys)
    return pick(labels, count)


@kernel
def moved_rows(rows: Array, pose: Array) -> Array:
    """A copy with the points in its first three rows moved by a pose."""
    moved = rows.copy()
    for i in range(3):
        a, b, c, shift = pose[i, 0], pose[i, 1], pose[i, 2], pose[i, 3]
        for n in range(rows.shape[1]):
            moved[i, n] = a * rows[0, n] + b * rows[1, n] + c * rows[2, n] + shift
    return moved
