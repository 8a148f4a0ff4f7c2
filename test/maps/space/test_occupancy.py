"""The grid for a planner."""

import numpy as np
import pytest

from steam_dicp_ros import Config, ConfigError, InputError, Odometry
from steam_dicp_ros.maps.space.ground import Ground
from steam_dicp_ros.maps.space.occupancy import FREE, OCCUPIED, UNKNOWN, GridSettings, occupancy_grid
from steam_dicp_ros.tools.simulation.drive import START_NS
from support.drives import STREETS, scans_of
from support.places import STOREY, box, car_park, drive, ground, mapped, up_the_car_park

pytest.importorskip("gtsam", reason="the extra `maps` is not installed")


def values_at(grid, spots):
    columns, rows = np.floor((np.asarray(spots, float)[:, :2] - grid.corner) / grid.resolution).astype(int).T
    return grid.cells[rows, columns]


def test_a_street_with_traffic_has_no_free_cell_in_a_wall_or_a_pole_and_a_free_path():
    odometry, scans = Odometry(Config(sensor_mount=(1.4, 0.0, 1.7, 0.0, 0.0, 0.0))), []
    for scan in scans_of(STREETS, 45):
        odometry.process(scan)
        scans += [stretch.scan() for stretch in odometry.settled()]
    assert np.abs(scans[-1].viewpoints[:, 1:] - [0.0, 1.7]).max() < 0.1 and 0.3 < scans[-1].viewpoints[:, 0].min() < 0.7
    closed = mapped(scans)
    grid = occupancy_grid(closed.atlas, GridSettings())
    to_world = STREETS.motion.poses(np.array([1e-9 * (closed.stamps_ns[0] - START_NS)]))[0]
    to_world[:3, 3] -= to_world[:3, :3] @ [1.4, 0.0, 1.7]
    boxes = STREETS._boxes(2.0)
    boxes = boxes[(boxes[:, 8] == 0.0) & (boxes[:, 2] - boxes[:, 5] < 0.1)]  # houses, poles and trunks

    def counts(value, margin):
        spots = (np.argwhere(grid.cells == value)[:, ::-1] + 0.5) * grid.resolution + grid.corner
        offsets = (spots @ to_world[:2, :2].T + to_world[:2, 3]) @ [1.0, 1j] - (boxes[:, :2] @ [1.0, 1j])[:, None]
        own = offsets * (boxes[:, 6] - 1j * boxes[:, 7])[:, None]
        return ((np.abs(own.real) < boxes[:, 3:4] + margin) & (np.abs(own.imag) < boxes[:, 4:5] + margin)).sum(axis=1)

    assert not counts(FREE, 0.0).any() and (counts(OCCUPIED, 0.1) > 0).sum() >= 12
    for side in (-1.0, 0.0, 1.0, 3.4):  # the last is the oncoming lane
        assert (values_at(grid, (closed.poses @ [0.0, side, 0.0, 1.0])[15:]) == FREE).all()


def test_the_band_follows_a_slope_and_a_car_that_was_waited_behind_is_gone():
    rng = np.random.default_rng(0)
    low, high = (
        box(rng, 30, 5, 2, 2, 0.8, density=60.0),
        box(rng, 45, 4, 2, 2, 1.0, density=60.0) + [0, 0, 2.5, 0, 0, 0],
    )
    world = np.vstack([ground(rng, (-20, -20), (110, 40)), low, high, box(rng, 40, -12, 60, 4, 6.0)])
    waiting = drive(np.vstack([world, box(rng, 12, 0, 4.4, 1.8, 1.4, density=60.0)]), [(0, 0), (70, 0)])[0]
    scans = waiting[:3] + drive(world, [(0, 0), (70, 0)])[0][3:]
    for scan in scans:  # up a hill of 8 %, which gravity shows
        scan.points[:, 2] += 0.08 * scan.points[:, 0]
        scan.pose[2, 3] = 0.08 * scan.pose[0, 3]
        object.__setattr__(scan, "up", np.array([0.0, 0.0, 1.0]))
    atlas, spots = mapped(scans).atlas, [(30, 4.0), (45, 3.0), (9.8, 0.6), (60, 8), (40, -10.0), (40, -12)]
    assert values_at(occupancy_grid(atlas, GridSettings()), spots).tolist()[:5] == [
        OCCUPIED,
        FREE,
        FREE,
        FREE,
        OCCUPIED,
    ]
    assert values_at(occupancy_grid(atlas, GridSettings(band=(1.0, 4.0))), spots)[1] == OCCUPIED
    assert values_at(occupancy_grid(atlas, GridSettings(band=(1.0, 4.0))), spots)[0] != OCCUPIED
    assert UNKNOWN in occupancy_grid(atlas, GridSettings(resolution=0.5)).cells


def test_one_floor_of_several_is_drawn(logged):
    parked = box(np.random.default_rng(0), 20, -5, 4, 2, 1.4, density=60.0) + [0, 0, STOREY, 0, 0, 0]
    atlas = mapped(drive(np.vstack([car_park(), parked]), up_the_car_park(2))[0]).atlas
    floors = [GridSettings(0.2, floor=(z - 2.8, z - 0.8)) for z in (0.0, STOREY)]
    assert [values_at(occupancy_grid(atlas, one), [(20, -4.0)])[0] for one in floors] == [FREE, OCCUPIED] and not logged
    occupancy_grid(atlas, GridSettings(0.5))
    assert "all floors on top of each other" in logged[0]
    with pytest.raises(InputError, match="no ground whose z"):
        occupancy_grid(atlas, GridSettings(0.5, floor=(50.0, 60.0)))


def test_the_ground_is_not_a_roof_and_not_a_mirror_image():
    rng = np.random.default_rng(0)
    floor = ground(rng, (-20, -20), (40, 40))[:, :3]
    is_hidden = (np.abs(floor[:, :2] - [8, 8]) < 4.0).all(axis=1)
    points = np.vstack([floor + np.outer(is_hidden, [0, 0, 1.2]), floor[:40] - [0, 0, 3.0]])
    heights = Ground(points.T, np.zeros((1, 3)), 1.0).heights_of(floor.T + [[0], [0], [1.0]])
    np.testing.assert_allclose(heights, 1.0, atol=0.05)


@pytest.mark.parametrize("wrong", [{"resolution": 0.0}, {"band": (2.0, 1.0)}, {"band": (1.0,)}, {"floor": (1, np.nan)}])
def test_wrong_settings_are_named(wrong):
    with pytest.raises(ConfigError, match=next(iter(wrong))):
        GridSettings(**wrong)
