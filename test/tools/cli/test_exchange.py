"""steam-dicp import-map and export-map. What is exported is read back by other people's readers."""

from functools import partial

import laspy
import numpy as np
import pyproj
import pytest
import yaml
from PIL import Image
from pypcd4 import PointCloud
from scipy.spatial import cKDTree
from tqdm import tqdm

from steam_dicp_ros.io.map_file import write_map
from steam_dicp_ros.maps.earth.geodesy import LocalFrame
from steam_dicp_ros.maps.saved_map import SavedMap
from steam_dicp_ros.maps.space.occupancy import GridSettings, occupancy_grid
from steam_dicp_ros.tools.cli import exchange
from steam_dicp_ros.tools.cli.main import main
from support.places import town

ORIGIN = -33.9, 151.2, 840.0
CLOUD = town(0)[(np.abs(town(0)[:, :2] - [10, 0]) < 25).all(axis=1), :3]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exchange")
    write_map(folder / "cloud.ply", CLOUD)
    assert main(["import-map", str(folder / "cloud.ply"), "-o", str(folder), "--origin", *map(str, ORIGIN)]) == 0
    assert main(["export-map", str(folder)]) == 0
    return folder


def assert_is_the_cloud(points):
    assert np.quantile(cKDTree(CLOUD).query(points)[0], 0.999) < 0.2 and cKDTree(points).query(CLOUD)[0].max() < 0.5


def test_the_grid_is_the_same_when_it_is_read_as_nav2_does(made):
    """By the rules of `loadMapYaml` and `loadMapFromFile` in nav2_map_server."""
    described = yaml.safe_load((made / "export/nav2/map.yaml").read_text())
    darkness = 1.0 - np.asarray(Image.open(made / "export/nav2" / described["image"]), np.float32)[::-1] / 255.0
    cells = np.where(
        darkness <= described["free_thresh"], 0, np.where(darkness >= described["occupied_thresh"], 100, -1)
    )
    grid = occupancy_grid(SavedMap(made).atlas, GridSettings())
    np.testing.assert_array_equal(cells, grid.cells)
    np.testing.assert_allclose(described["origin"], [*grid.corner, 0.0])
    assert (described["resolution"], described["negate"], described["mode"]) == (0.1, 0, "trinary")
    walls = CLOUD[np.abs(CLOUD[:, 2] + 0.8) < 0.5]
    columns, rows = ((walls[:, :2] - described["origin"][:2]) / 0.1).astype(int).T
    assert np.mean(cells[rows, columns] == 100) > 0.95 and np.mean(cells == 0) > 0.7


def test_autowares_tiles_lie_in_their_squares_and_on_the_earth(made):
    """By the rules of `load_pcd_metadata` and `load_info_from_yaml`."""
    listed, folder = (
        yaml.safe_load((made / "export/autoware/pointcloud_map_metadata.yaml").read_text()),
        made / "export",
    )
    assert (listed.pop("x_resolution"), listed.pop("y_resolution")) == (20.0, 20.0)
    tiles = {file.name: PointCloud.from_path(file) for file in (folder / "autoware/pointcloud_map.pcd").iterdir()}
    assert set(tiles) == set(listed) and all(type(value) is int for corner in listed.values() for value in corner)
    for name, tile in tiles.items():
        assert tile.types == (np.float32,) * 3 and np.abs(tile.numpy()[:, :2] - listed[name] - 10.0).max() <= 10.0
    assert_is_the_cloud(np.vstack([tile.numpy() for tile in tiles.values()]))
    info = yaml.safe_load((folder / "autoware/map_projector_info.yaml").read_text())
    origin = info["map_origin"]
    assert (info["projector_type"], info["vertical_datum"], *origin.values()) == (
        "TransverseMercator",
        "WGS84",
        *ORIGIN,
    )
    mercator = pyproj.Proj(proj="tmerc", lat_0=ORIGIN[0], lon_0=ORIGIN[1], k_0=info["scale_factor"], ellps="WGS84")
    latitude, longitude, _ = LocalFrame(ORIGIN).geodetic_of(np.array([2000.0, -1500.0, 0.0]))
    np.testing.assert_allclose(mercator(longitude, latitude), (2000.0, -1500.0), atol=0.01)


def test_las_is_in_utm(made):
    read = laspy.read(made / "export/las/map.las")
    assert read.header.parse_crs().to_epsg() == 32756
    places = pyproj.Transformer.from_crs(32756, 4326).transform(*read.xyz.T)
    assert_is_the_cloud(LocalFrame(ORIGIN).position_of(*places).T)


def test_autowares_folder_comes_back_with_its_frame_and_its_projector(cli, made, tmp_path):
    assert cli("export-map", made, "-o", tmp_path, "--format", "autoware")[0] == 0
    projector = {"projector_type": "MGRS", "vertical_datum": "EGM2008", "mgrs_grid": "54SUE"}
    (tmp_path / "autoware/map_projector_info.yaml").write_text(yaml.safe_dump(projector))
    assert "MGRS" in cli("import-map", tmp_path / "autoware/pointcloud_map.pcd", "-o", tmp_path / "again")[1]
    again = SavedMap(tmp_path / "again")
    assert_is_the_cloud(again.overview())
    on_earth = again.graph.placement.frame().geodetic_pose(0, np.eye(4), again.graph.placement.covariances[0])
    assert 35.0 < on_earth.latitude < 35.5 and np.isnan(on_earth.altitude)  # the geoid's height is not known
    assert cli("export-map", tmp_path / "again", "--format", "autoware")[0] == 0
    assert yaml.safe_load((tmp_path / "again/export/autoware/map_projector_info.yaml").read_text()) == projector
    next((tmp_path / "autoware/pointcloud_map.pcd").iterdir()).unlink()
    code, _, said = cli("import-map", tmp_path / "autoware", "-o", tmp_path / "again", "--force")
    assert code == 1 and "lacks 1 of the tiles" in said


def test_the_points_are_counted_when_progress_bars_are_turned_off(cli, made, tmp_path, monkeypatch):
    monkeypatch.setattr(exchange, "_progress", partial(tqdm, disable=True))  # as TQDM_DISABLE=1 does
    assert f" {len(CLOUD):,} points in 1 file(s)" in cli("import-map", made / "cloud.ply", "-o", tmp_path)[1]


def test_nothing_is_replaced_unasked_or_by_a_failure(cli, made, tmp_path):
    before = (made / "submaps.npz").read_bytes()
    (tmp_path / "cut.ply").write_bytes((made / "cloud.ply").read_bytes()[:50_000])
    for words, cause in [
        (("import-map", made / "cloud.ply", "-o", made), "--force"),
        (("import-map", tmp_path / "cut.ply", "-o", made, "--force"), "cut off"),
        (("import-map", tmp_path / "none.pcd", "-o", tmp_path / "new"), "no file"),
        (("import-map", tmp_path / "cut.ply", "-o", tmp_path / "new", "--origin", 151, -33, 0), "latitude"),
        (("export-map", made), "--force"),
        (("export-map", made, "--force", "--floor", 50, 60), "no ground"),
        (("export-map", made / "cloud.ply"), "import-map"),
    ]:
        code, _, said = cli(*words)
        assert code == 1 and cause in said, said
    assert (made / "submaps.npz").read_bytes() == before and (made / "export/nav2/map.pgm").exists()
    assert not (tmp_path / "new").exists() and not list(made.rglob(".*"))


def test_a_map_in_utm_is_not_rounded_to_float32(cli, tmp_path):
    write_map(tmp_path / "utm.pcd", CLOUD + [691_200.0, 5_334_100.0, 0.0])
    assert cli("import-map", tmp_path / "utm.pcd", "-o", tmp_path)[0] == 0
    code, _, said = cli("export-map", tmp_path)
    assert code == 0 and "float32" in said and not (tmp_path / "export/autoware").exists()
    assert_is_the_cloud(laspy.read(tmp_path / "export/las/map.las").xyz - [691_200.0, 5_334_100.0, 0.0])
