import numpy as np
import pytest

from steam_dicp_ros.core.numerics.voxel_table import EMPTY, KEY, VoxelTable, home_slot, home_slots, pack

near_and_far = pytest.mark.parametrize("origin", [0.0, 250_000.0])


def test_the_table_acts_as_a_dictionary_through_growth_and_cropping():
    rng, table, expected = np.random.default_rng(0), VoxelTable(0.5, 1, capacity=4), {}
    for step in range(40):
        centre = np.array([step - 20.0, 0.0, 0.0])
        points = rng.normal(0.0, 3.0, (3, 300)) + centre[:, None]
        rows, offsets = table.claim(points)
        np.testing.assert_allclose(0.5 * table.cells[rows].T + offsets, points, atol=1e-6)
        np.add.at(table.data[:, 0], rows, 1.0)
        for cell in map(tuple, np.floor(points.T / 0.5)):
            expected[cell] = expected.get(cell, 0) + 1
        table.crop(centre, 5.0)
        expected = {
            cell: n for cell, n in expected.items() if np.linalg.norm((np.add(cell, 0.5)) * 0.5 - centre) <= 5.0
        }
        rows, _ = table.find(np.ascontiguousarray((np.array(list(expected)).T + 0.5) * 0.5))
        assert table.count == len(expected)
        assert table.data[rows, 0].tolist() == list(expected.values())
    assert table.find(np.array([[-20.0], [0.0], [0.0]]))[0][0] == EMPTY


def test_a_table_with_more_than_sixteen_million_slots_uses_them_all():
    mask = 2**27 - 1
    slots = np.array([home_slot(pack(x, y, 3), mask) for x in range(100) for y in range(100)])
    assert np.bincount(slots >> 24, minlength=8).min() > 1000


@pytest.mark.parametrize("shape", [(100, 100, 3), (200, 200, 1), (200, 1, 30), (1, 200, 30), (60, 60, 60)])
def test_the_voxels_of_a_floor_a_wall_or_a_block_lie_near_their_home_slots(shape):
    table = VoxelTable(1.0, 1)
    table.claim(np.indices(shape).reshape(3, -1) + 0.5)
    used, size = np.flatnonzero(table.slots[:, KEY] != EMPTY), len(table.slots)
    assert np.mean((used - home_slots(table.slots[used, KEY], size - 1)) % size) < 1.0


@pytest.mark.parametrize("seed", range(5))
def test_a_crowded_table_is_empty_after_clearing(seed):
    rng, table = np.random.default_rng(seed), VoxelTable(1.0, 2, capacity=256)
    table.data[table.claim(rng.uniform(-50.0, 50.0, (3, 255)))[0]] = 1.0
    table.crop(np.zeros(3), 60.0)
    table.clear()
    assert table.count == 0 and (table.slots == EMPTY).all() and not table.data.any()
