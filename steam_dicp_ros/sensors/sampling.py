"""Voxel sampling. Points are (3, N); keys name voxels; points with equal keys form a group."""

import numpy as np

from steam_dicp_ros.core.numerics.golden_ratio import golden_indices
from steam_dicp_ros.core.numerics.voxel_table import EMPTY, home_slot, home_slots, voxel_key
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.intrinsics import add_to_row, lowest_set_bit
from steam_dicp_ros.core.runtime.jit import kernel

# Returns are stored as the rows x, y, z, then these. In means of returns, their count takes the place of the range.
TIME, DOPPLER, RANGE, COUNT = 3, 4, 5, 5
LARGEST_DOPPLER = 1e3  # m/s; anything beyond is a marker for no value
_DRAWS = 1 << 24  # the resolution of the chance that a return stays
_EVEN_RANGE = 10.0  # m, added to each range, so that the nearest returns keep a share
# Eight bytes that are 0 or 1, times one of these, have them as bits or have their sum in the product's highest byte.
_BYTES_TO_BITS, _SUM_OF_BYTES = np.uint64(0x0102040810204080), np.uint64(0x0101010101010101)


def spread_indices(count: int, wanted: int) -> Array:
    """Up to `wanted` of `count` indices, evenly spread."""
    return golden_indices(np.arange(min(wanted, count)), count)


@kernel
def usable_ranges(points: Array, times: Array, first: float, last: float, near: float, far: float) -> Array:
    """Each point's range, or 0 where its range or its time is out of bounds or not a number."""
    ranges = np.empty(len(times), np.float32)
    early, late, least, most = np.float32(first), np.float32(last), np.float32(near), np.float32(far)
    for n in range(len(ranges)):
        distance = np.sqrt(points[0, n] * points[0, n] + points[1, n] * points[1, n] + points[2, n] * points[2, n])
        inside = (distance >= least) & (distance <= most) & (times[n] >= early) & (times[n] <= late)
        ranges[n] = distance if inside else np.float32(0.0)
    return ranges


@kernel
def thin_returns(points: Array, times: Array, doppler: Array, ranges: Array, wanted: int) -> Array:
    """Rows x, y, z, time, Doppler and range of about `wanted` of the returns whose range is not 0.

    A Doppler that is no speed becomes NaN.

    Near returns crowd together, so the chance of staying rises with range. The draw is a golden-ratio sequence,
    which is even along every beam however the beams are interleaved.
    """
    count, total = np.float32(0.0), np.float32(0.0)  # exact, up to far more points than a scan may have
    for n in range(len(ranges)):
        count += np.float32(ranges[n] > 0.0)
        total += ranges[n]
    slope = np.float32(wanted * _DRAWS / (total + count * _EVEN_RANGE) if count > wanted else _DRAWS)
    stays = np.zeros(-(-len(ranges) // 64) * 64, np.uint8)
    for n in range(len(ranges)):
        draw = np.int32((np.uint32(n) * np.uint32(0x9E3779B9) >> np.uint32(8)) & np.uint32(_DRAWS - 1))
        stays[n] = (ranges[n] > 0.0) & (np.float32(draw) < slope * (ranges[n] + np.float32(_EVEN_RANGE)))
    # As bits, so that the time to collect the returns follows the number that stay.
    eights, bits, kept = stays.view(np.uint64), np.empty(len(stays) // 8, np.uint8), np.uint64(0)
    for n in range(len(bits)):
        bits[n] = eights[n] * _BYTES_TO_BITS >> np.uint64(56)
        kept += eights[n] * _SUM_OF_BYTES >> np.uint64(56)
    rows, column, words = np.empty((6, np.int64(kept)), np.float32), np.uint64(0), bits.view(np.uint64)
    for index in range(len(words)):
        word = words[index]
        while word:
            n = np.uint64(64 * index) + lowest_set_bit(word)
            rows[0, column], rows[1, column], rows[2, column] = points[0, n], points[1, n], points[2, n]
            rows[TIME, column], rows[RANGE, column] = times[n], ranges[n]
            rows[DOPPLER, column] = doppler[n] if abs(doppler[n]) < np.float32(LARGEST_DOPPLER) else np.float32(np.nan)
            word, column = word & (word - np.uint64(1)), column + np.uint64(1)
    return rows


@kernel
def take_columns(rows: Array, indices: Array, limit: int) -> Array:
    """rows[:, indices], evenly thinned to `limit`."""
    chosen, step = np.empty(min(len(indices), limit), np.uint64), max(len(indices) / limit, 1.0)
    for n in range(len(chosen)):
        chosen[n] = indices[np.uint64(np.int64(n * step))]
    taken = np.empty((len(rows), len(chosen)))
    for i in range(len(rows)):
        for n in range(len(chosen)):
            taken[i, n] = rows[i, chosen[n]]
    return taken


@kernel
def columns_during(rows: Array, start: float, end: float) -> tuple[Array, Array]:
    """The columns whose time is after `start` and up to `end`, and their indices."""
    indices, count = np.empty(rows.shape[1] + 1, np.int64), 0
    for n in range(rows.shape[1]):
        indices[count] = n
        count += (rows[TIME, n] > start) & (rows[TIME, n] <= end)
    return take_columns(rows, indices[:count], count + 1), indices[:count]


@kernel
def time_order(times: Array, indices: Array) -> Array:
    """`indices` by rising time, to a thousandth of the span: a counting sort."""
    chosen, first, last = np.empty(len(indices)), np.inf, -np.inf
    for n in range(len(indices)):
        chosen[n] = time = times[np.uint64(indices[n])]
        first, last = time if time < first else first, time if time > last else last
    rate, starts, buckets = (
        1023.0 / max(last - first, 1e-9),
        np.zeros(1024, np.uint32),
        np.empty(len(indices), np.uint32),
    )
    for n in range(len(indices)):
        buckets[n] = np.int32((chosen[n] - first) * rate)
    for n in range(len(indices)):
        starts[buckets[n]] += 1
    total = 0
    for bucket in range(1024):
        starts[bucket], total = total, total + starts[bucket]
    ordered = np.empty(len(indices), np.int64)
    for n in range(len(indices)):
        ordered[starts[buckets[n]]] = indices[n]
        starts[buckets[n]] += 1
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
    """Each key's group, numbered from 1 by first appearance, and the number of groups. EMPTY is in group 0."""
    size = 64
    while size < 2 * len(keys):
        size *= 2
    # Labels are one too high in the slots and in `known`, so that 0 marks a free slot.
    slots, known = np.zeros(size, np.uint32), np.empty(len(keys) + 3, np.int64)
    slots[home_slot(EMPTY, size - 1)], known[1], count = 1, EMPTY, np.uint32(1)
    labels, mask = home_slots(keys, size - 1), np.uint32(size - 1)
    # A new key takes the same way as a known one, since a branch would often be mispredicted.
    for n in range(len(keys)):
        key, slot = keys[n], labels[n]
        known[0], label = key, slots[slot]  # so that a free slot ends the search too
        while known[label] != key:
            slot = np.uint32(slot + 1) & mask
            label = slots[slot]
        is_new, known[count + 1] = np.uint32(label == 0), key
        count = np.uint32(count + is_new)
        slots[slot] = label = label + is_new * count
        labels[n] = label - 1
    return labels, int(count) - 1


@kernel
def pick(labels: Array, count: int) -> Array:
    """The index of one member of each group: scattered like a random choice, but repeatable."""
    best, chosen = np.zeros(count + 1, np.int64), np.empty(count, np.int64)
    for n in range(len(labels)):  # the lot in the high half, and the index in the low one, where the first wins a tie
        best[labels[n]] = max(best[labels[n]], home_slot(n * n, 0xFFFFFF) << 32 | 0xFFFFFFFF - n)
    for label in range(count):
        chosen[label] = 0xFFFFFFFF - (best[label + 1] & 0xFFFFFFFF)
    return chosen


@kernel
def average(labels: Array, count: int, points: Array, times: Array, doppler: Array) -> Array:
    """Rows x, y, z, time, Doppler and member count, with a column for each group."""
    sums, one = np.zeros((count + 1, 8), np.float32), np.float32(1.0)
    for n in range(len(labels)):  # padded to eight, which a processor adds at once
        add_to_row(sums, labels[n], (points[0, n], points[1, n], points[2, n], times[n], doppler[n], one, one, one))
    return means_of(sums[1:], COUNT + 1)


@kernel
def voxel_means(returns: Array, keep: Array, size: float, shift: Array, first: float, rate: float) -> Array:
    """The `average` of the returns with the same `voxel_keys`."""
    labels, count = group(voxel_keys(returns, returns[TIME], keep, size, shift, first, rate))
    return average(labels, count, returns, returns[TIME], returns[DOPPLER])


@kernel
def means_of(sums: Array, size: int) -> Array:
    """From a row of sums for each group, one of them its `COUNT`, to a column of `size` means and that count."""
    means = np.empty((size, len(sums)))
    for column in range(len(sums)):
        scale = 1.0 / sums[column, COUNT]
        for i in range(COUNT):  # a fixed number, which the compiler unrolls
            means[i, column] = sums[column, i] * scale
        means[COUNT, column] = sums[column, COUNT]
    for i in range(COUNT + 1, size):
        for column in range(len(sums)):
            means[i, column] = sums[column, i] / means[COUNT, column]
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
def spread_columns(rows: Array, size: float, shift: Array, limit: int) -> Array:
    """The columns of `one_per_voxel`, in the order of time, and evenly thinned to `limit`."""
    return take_columns(rows, time_order(rows[TIME], one_per_voxel(rows, size, shift)), limit)


@kernel
def raised_rows(rows: Array, angle: float) -> Array:
    """A copy with the points in its first three rows turned towards +z by a small angle, each about the origin."""
    raised, cosine, sine = rows.copy(), np.cos(angle), np.sin(angle)
    for n in range(rows.shape[1]):
        level = np.sqrt(rows[0, n] ** 2 + rows[1, n] ** 2 + 1e-12)
        shrink = cosine - sine * rows[2, n] / level
        raised[0, n], raised[1, n] = shrink * rows[0, n], shrink * rows[1, n]
        raised[2, n] = cosine * rows[2, n] + sine * level
    return raised


@kernel
def moved_rows(rows: Array, pose: Array) -> Array:
    """A copy with the points in its first three rows moved by a pose."""
    moved = rows.copy()
    for i in range(3):
        a, b, c, shift = pose[i, 0], pose[i, 1], pose[i, 2], pose[i, 3]
        for n in range(rows.shape[1]):
            moved[i, n] = a * rows[0, n] + b * rows[1, n] + c * rows[2, n] + shift
    return moved
