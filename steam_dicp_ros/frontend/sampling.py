"""Voxel sampling. Points are (3, N); keys name voxels; points with equal keys form a group."""

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.jit import kernel
from steam_dicp_ros.mapping.voxel_table import EMPTY, home_slot, pack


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
def voxel_keys(points: Array, times: Array, keep: Array, size: float, shift: Array, first: float, rate: float) -> Array:
    """Keys of voxels in space and in time, at `rate` (at most 8 a scan) slices a second; EMPTY where not kept."""
    keys, scale = np.empty(len(times), np.int64), np.float32(1.0 / size)
    sx, sy, sz = np.float32(shift[0]), np.float32(shift[1]), np.float32(shift[2])
    for n in range(len(keys)):
        x, y = np.int32(np.floor(points[0, n] * scale + sx)), np.int32(np.floor(points[1, n] * scale + sy))
        z = np.int32(np.floor(points[2, n] * scale + sz))
        moment = np.int64(np.int32((times[n] - np.float32(first)) * np.float32(rate)) & 7)
        key = pack(x, y, z) | (moment << 60)  # type: ignore[arg-type]
        keys[n] = key if keep[n] else EMPTY
    return keys


@kernel
def group(keys: Array) -> tuple[Array, int]:
    """Each key's group, numbered by first appearance, and the number of groups. EMPTY stays EMPTY."""
    size = 64
    while size < len(keys) + len(keys) // 4:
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
            sums[label, 3] += times[n]
            sums[label, 4] += doppler[n]
            sums[label, 5] += np.float32(1.0)
    means = np.empty((6, count))
    for label in range(count):
        means[5, label] = sums[label, 5]
        scale = 1.0 / sums[label, 5]
        for i in range(5):
            means[i, label] = sums[label, i] * scale
    return means


def one_per_voxel(points: Array, size: float, shift: Array | None = None) -> Array:
    """Indices of one of `points` in each voxel."""
    points = np.ascontiguousarray(points, np.float32)
    times, keep = np.zeros(points.shape[1], np.float32), np.ones(points.shape[1], bool)
    return pick(*group(voxel_keys(points, times, keep, size, np.zeros(3) if shift is None else shift, 0.0, 0.0)))
