"""A sparse voxel grid: an open-addressing hash from voxel coordinates to rows of dense arrays."""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.intrinsics import AHEAD, prefetch_row
from steam_dicp_ros.core.runtime.jit import kernel

EMPTY = -1
_AXIS_BITS = 20
_AXIS_MASK = (1 << _AXIS_BITS) - 1
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, for Fibonacci hashing
_LINE_FLOATS = 16  # in a cache line
KEY, ROW = 0, 1  # the columns of a slot


@kernel
def pack(x: int, y: int, z: int) -> int:
    """A voxel's key. Keys repeat every million voxels, far beyond the reach of a local map."""
    return ((x & _AXIS_MASK) << (2 * _AXIS_BITS)) | ((y & _AXIS_MASK) << _AXIS_BITS) | (z & _AXIS_MASK)


@kernel
def voxel_key(x: float, y: float, z: float) -> int:
    """The key of the voxel that holds a point, whose coordinates are in voxels."""
    return pack(np.int32(np.floor(x)), np.int32(np.floor(y)), np.int32(np.floor(z)))  # type: ignore[arg-type]


@kernel
def home_slot(key: int, mask: int) -> int:
    """From 0 to `mask`, by the product's top bits, which are mixed best."""
    return np.int64((np.uint64(key) * _GOLDEN >> np.uint64(32)) * np.uint64(mask + 1) >> np.uint64(32))  # type: ignore[return-value]


@kernel
def home_slots(keys: Array, mask: int) -> Array:
    """In a loop of their own, which vectorises."""
    homes = np.empty(len(keys), np.uint32)
    for n in range(len(keys)):
        homes[n] = home_slot(keys[n], mask)
    return homes


@kernel
def find_slot(slots: Array, key: int) -> int:
    """The slot that holds `key`, or the empty one where it belongs."""
    return _find_from(slots, key, home_slot(key, len(slots) - 1))


@kernel
def _find_from(slots: Array, key: int, slot: int) -> int:
    while (slots[np.uint64(slot), KEY] != key) & (slots[np.uint64(slot), KEY] != EMPTY):
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@kernel
def _locate(points: Array, to_grid: Array, from_grid: Array) -> tuple[Array, Array, Array]:
    """Of points (3, N): their voxels' coordinates (3, N) and keys, and their offsets (3, N) from the corners."""
    cells, keys = np.empty(points.shape, np.int32), np.empty(points.shape[1], np.int64)
    offsets = np.empty(points.shape, np.float32)
    for i in range(3):
        a, b, c = to_grid[i, 0], to_grid[i, 1], to_grid[i, 2]
        for n in range(len(keys)):
            cells[i, n] = np.int32(np.floor(a * points[0, n] + b * points[1, n] + c * points[2, n]))
    for i in range(3):
        a, b, c = from_grid[i, 0], from_grid[i, 1], from_grid[i, 2]
        for n in range(len(keys)):
            offsets[i, n] = points[i, n] - (a * cells[0, n] + b * cells[1, n] + c * cells[2, n])
    for n in range(len(keys)):
        keys[n] = pack(cells[0, n], cells[1, n], cells[2, n])
    return cells, keys, offsets


@kernel
def _look_up(slots: Array, row_cells: Array, count: int, cells: Array, keys: Array, claim: bool) -> int:
    """Put each key's row in its place. With `claim`, new ones get rows from `count` on. Gives the new count."""
    homes, last = home_slots(keys, len(slots) - 1), len(keys) - 1
    for n in range(len(keys)):
        prefetch_row(slots, homes[np.uint64(min(n + AHEAD, last))])
        slot = np.uint64(_find_from(slots, keys[n], np.int64(homes[n])))  # type: ignore[arg-type]
        if claim and slots[slot, KEY] == EMPTY:
            slots[slot, KEY], slots[slot, ROW] = keys[n], count
            for i in range(3):
                row_cells[count, i] = cells[i, n]
            count += 1
        keys[n] = slots[slot, ROW]
    return count


@kernel
def rows_of(
    points: Array, to_grid: Array, from_grid: Array, slots: Array, row_cells: Array, count: int, claim: bool
) -> tuple[Array, Array, int]:
    """`VoxelTable.find` or `claim`, and the new count, on a table's `index`. Other kernels can call it."""
    cells, rows, offsets = _locate(points, to_grid, from_grid)
    return rows, offsets, _look_up(slots, row_cells, count, cells, rows, claim)


@kernel
def _release(slots: Array, hole: int) -> None:
    """Empty a slot, and shift back the entries that had probed past it."""
    mask = len(slots) - 1
    slot = (hole + 1) & mask
    while slots[slot, KEY] != EMPTY:
        if (slot - home_slot(slots[slot, KEY], mask)) & mask >= (slot - hole) & mask:
            slots[hole, KEY], slots[hole, ROW] = slots[slot, KEY], slots[slot, ROW]
            hole = slot
        slot = (slot + 1) & mask
    slots[hole, KEY] = slots[hole, ROW] = EMPTY


@kernel
def _crop(slots: Array, cells: Array, data: Array, count: int, centre: Array, radius: float) -> int:
    x, y, z = centre[0] - 0.5, centre[1] - 0.5, centre[2] - 0.5
    beyond, total = np.empty(count + 1, np.int64), 0
    for row in range(count):
        beyond[total] = row
        total += (cells[row, 0] - x) ** 2 + (cells[row, 1] - y) ** 2 + (cells[row, 2] - z) ** 2 > radius * radius
    for index in range(total - 1, -1, -1):  # the last row takes the place of each
        row, coming, last = beyond[index], beyond[max(index - AHEAD, 0)], max(count - AHEAD, 0)
        for one in (coming, last):
            prefetch_row(slots, home_slot(pack(cells[one, 0], cells[one, 1], cells[one, 2]), len(slots) - 1))
            prefetch_row(data, one)
        count -= 1
        slots[find_slot(slots, pack(cells[count, 0], cells[count, 1], cells[count, 2])), ROW] = row
        _release(slots, find_slot(slots, pack(cells[row, 0], cells[row, 1], cells[row, 2])))
        for i in range(3):
            cells[row, i] = cells[count, i]
        for i in range(data.shape[1]):
            data[row, i] = data[count, i]
        for i in range(data.shape[1]):
            data[count, i] = 0.0
    return count


@kernel
def _clear(slots: Array, cells: Array, data: Array, count: int) -> None:
    """Only what is in use, since a map that is initialising is cleared many times while it is nearly empty."""
    for row in range(count):
        slot = home_slot(pack(cells[row, 0], cells[row, 1], cells[row, 2]), len(slots) - 1)
        while slots[slot, KEY] != EMPTY:  # its own slot is in this run, or has been emptied with another
            slots[slot, KEY] = slots[slot, ROW] = EMPTY
            slot = (slot + 1) & (len(slots) - 1)
        for i in range(data.shape[1]):
            data[row, i] = 0.0


@kernel
def first_in_each_voxel(points: Array, size: float) -> int:
    """Move the first of the points (N, 3) in each voxel to the front, and give their number."""
    mask, count = 63, 0
    while mask < 1.5 * len(points):
        mask = 2 * mask + 1
    keys = np.full(mask + 1, EMPTY, np.int64)
    for n in range(len(points)):
        key = voxel_key(points[n, 0] / size, points[n, 1] / size, points[n, 2] / size)
        slot = home_slot(key, mask)
        while keys[slot] != key and keys[slot] != EMPTY:
            slot = (slot + 1) & mask
        if keys[slot] == EMPTY:
            keys[slot] = key
            for i in range(3):
                points[count, i] = points[n, i]
            count += 1
    return count


class VoxelTable:
    """Each occupied voxel owns one row of `cells` and one of `data`, which starts as zeros."""

    def __init__(self, size: float, width: int, axes: Array | None = None, capacity: int = 1 << 10) -> None:
        self.size = size
        self.to_grid = (np.eye(3) if axes is None else axes) / size
        self.from_grid = np.linalg.inv(self.to_grid)
        self.count = 0
        self.cells = np.zeros((capacity, 3), np.int32)
        self.data = np.zeros((capacity, width), np.float32)
        self.slots = np.full((2 * capacity, 2), EMPTY, np.int64)

    @property
    def index(self) -> tuple[Array, Array, Array, Array, int]:
        return self.to_grid, self.from_grid, self.slots, self.cells, self.count

    def find(self, points: Array) -> tuple[Array, Array]:
        """The row of each point's voxel, or EMPTY, and the point's offset from that voxel's corner."""
        return rows_of(points, *self.index, False)[:2]

    def claim(self, points: Array) -> tuple[Array, Array]:
        """The same, but a row is made where there is none."""
        self.reserve(self.count + points.shape[1])
        rows, offsets, self.count = rows_of(points, *self.index, True)
        return rows, offsets

    def crop(self, centre: Array, radius: float) -> None:
        """Drop the voxels whose centres are farther than `radius` from `centre`."""
        self.count = _crop(self.slots, self.cells, self.data, self.count, self.to_grid @ centre, radius / self.size)

    def clear(self) -> None:
        _clear(self.slots, self.cells, self.data, self.count)
        self.count = 0

    def reserve(self, needed: int) -> None:
        """Make room for that many voxels. The memory is touched now, so that no later scan waits for its pages."""
        if needed <= len(self.cells):
            return
        capacity = 1 << needed.bit_length()
        cells, data = self.cells[: self.count].T.copy(), self.data[: self.count]
        self.cells = np.zeros((capacity, 3), np.int32)
        memory = np.full(capacity * data.shape[1] + _LINE_FLOATS, 0.0, np.float32)
        first = -memory.ctypes.data // 4 % _LINE_FLOATS  # so that a row of one cache line does not straddle two
        self.data = memory[first : first - _LINE_FLOATS].reshape(capacity, -1)
        self.data[: self.count] = data
        self.slots = np.full((2 * capacity, 2), EMPTY, np.int64)
        rows_of(cells + 0.5, np.eye(3), np.eye(3), self.slots, self.cells, 0, True)
