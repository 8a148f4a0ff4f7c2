"""The mapper and the localiser beside the odometry, over real DDS."""

import signal
import subprocess
import sys

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="rclpy is not installed")
pytest.importorskip("gtsam", reason="the extra `maps` is not installed")

from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import OccupancyGrid
from nav_msgs.srv import LoadMap
from sensor_msgs.msg import PointCloud2

from steam_dicp_ros import Localizer
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.ros.settled_topics import LATCHED
from support.clouds import aeva
from support.live import PATIENCE, points_of, stamp_of
from support.live_maps import (
    SURVEY,
    VISIT,
    assert_in_map,
    listen,
    save,
    save_survey,
    send_guess,
    truth_in_map,
    wait_for_scans,
)

PARAMETERS = {"max_queue_delay": 100}


def command(kind, folder, namespace="/", **parameters):
    code = f"import sys\nfrom steam_dicp_ros.ros.maps.main import {kind}\nsys.exit({kind}())"
    given = [word for name, value in ({"map": folder} | parameters).items() for word in ("-p", f"{name}:={value}")]
    return [sys.executable, "-c", code, "--ros-args", "-r", f"__ns:={namespace}", *given]


@pytest.fixture
def start_both(start_node, tmp_path):
    started = []

    def start(kind, folder, **parameters):
        live = start_node(parameters=PARAMETERS)
        with (tmp_path / "second.log").open("w") as log:
            words = command(kind, folder, live.namespace, **parameters)
            started.append(subprocess.Popen(words, stdout=log, stderr=log))
        listen(live, f"steam_dicp_{kind}")
        return live, started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def test_the_mapper_shows_saves_and_loses_nothing_at_its_end(start_both, tmp_path):
    (tmp_path / "map").mkdir()
    own_files = [tmp_path / "map" / name for name in ("calibration.yaml", "config.yaml", "summary.json")]
    for file in own_files:
        file.write_text("mine")
    live, mapper = start_both("mapper", tmp_path / "map")
    assert "no scan" in save(live).message
    live.feed(map(aeva, SURVEY[:20]))
    wait_for_scans(live, 15)
    assert save(live).success and len(np.loadtxt(tmp_path / "map/trajectory.tum")) == 15
    live.feed(map(aeva, SURVEY[20:]))
    assert wait_for_scans(live, 40)[1]["incomplete_scans"] == "0"
    assert len(points_of(live.wait(lambda: live.heard["map"])[-1])) > 5000
    mapper.send_signal(signal.SIGINT)
    assert mapper.wait(PATIENCE) == 0
    assert len(np.loadtxt(tmp_path / "map/trajectory.tum")) == 40 and len(Localizer(tmp_path / "map").map) == 2
    assert [file.read_text() for file in own_files] == ["mine"] * 3


def map_and_interrupt(start_both, folder, before_the_end=lambda: None):
    live, mapper = start_both("mapper", folder)
    live.feed(map(aeva, SURVEY[:12]))
    wait_for_scans(live, 7)
    before_the_end()
    mapper.send_signal(signal.SIGINT)
    return mapper.wait(PATIENCE)


def test_an_interrupted_drive_replaces_no_earlier_one(start_both, tmp_path):
    for folder in (tmp_path / "map", tmp_path / "map/interrupted"):
        folder.mkdir()
        (folder / "submaps.npz").write_text("earlier")
    assert map_and_interrupt(start_both, tmp_path / "map") == 0
    assert {(tmp_path / one / "submaps.npz").read_bytes() for one in ("map", "map/interrupted")} == {b"earlier"}
    assert len(Localizer(tmp_path / "map/interrupted-2").map) == 1


def test_a_save_that_fails_at_the_end_exits_with_one_and_goes_elsewhere(start_both, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    assert map_and_interrupt(start_both, tmp_path / "gone/map", (tmp_path / "gone").touch) == 1
    (rescued,) = tmp_path.glob("steam_dicp_map_*")
    assert len(Localizer(rescued).map) == 1 and str(rescued) in (tmp_path / "second.log").read_text()


def test_a_folder_that_cannot_be_written_is_refused_at_the_start(ros, tmp_path):
    (tmp_path / "file").touch()
    done = subprocess.run(command("mapper", tmp_path / "file/map"), capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 1 and "error: cannot write in the folder" in done.stderr


def test_the_localizer_finds_the_place_obeys_a_guess_and_outlives_a_reset(start_both, tmp_path):
    live, _ = start_both("localizer", save_survey(tmp_path / "map"))
    assert len(points_of(live.wait(lambda: live.heard["map"])[0])) > 5000
    assert live.status(lambda _, values: values.get("localization_state") == "searching")
    live.feed(VISIT[:20])
    assert wait_for_scans(live, 15)[1]["localization_state"] == "localized"
    live.feed(VISIT[20:21])
    assert 0.0 < live.wait(lambda: live.heard["pose"])[-1].pose.covariance[0] < 0.05

    send_guess(live, "initialpose", 0.0, 0.0, frame="odom")
    live.wait(lambda: "set Fixed Frame to map" in (tmp_path / "second.log").read_text())
    send_guess(live, "initialpose", 30.0, 0.0)
    live.status(lambda _, values: values.get("localization_state") == "searching")
    live.feed(VISIT[21:])
    assert wait_for_scans(live, 20)[1]["localization_state"] == "localized"

    before = len(live.heard["pose"])
    assert live.call("reset").success
    live.feed(VISIT[:20])
    wait_for_scans(live, 35)
    live.feed(VISIT[20:21])
    live.wait(lambda: len(live.heard["pose"]) > before)
    assert_in_map(live.heard["pose"])


def test_at_utm_coordinates_the_clouds_keep_their_centimetres_and_each_scan_has_its_health(start_both, tmp_path):
    live, _ = start_both("localizer", save_survey(tmp_path / "map", (612345.0, 4845678.0, 150.0, 0.0, 0.0, 0.0)))
    for kind, topic in ((DiagnosticArray, "health"), (PointCloud2, "scan")):
        live.node.create_subscription(kind, f"steam_dicp_localizer/{topic}", live.heard[topic].append, 100)
        live.wait(lambda topic=topic: live.node.count_publishers(f"{live.namespace}/steam_dicp_localizer/{topic}"))
    live.spin(0.5)
    cloud, overview = (
        Cloud.from_message(live.wait(lambda: live.heard["map"])[0]),
        Localizer(tmp_path / "map").map.overview(),
    )
    points = np.column_stack([cloud.column(axis) for axis in "xyz"]).astype(float)
    origin = np.round(overview[0], -1) if cloud.frame_id == "map_origin" else 0.0  # which takes TF
    np.testing.assert_allclose(points + origin, overview, rtol=0.0, atol=1e-3)

    odometry = live.feed(VISIT[:7])
    assert live.wait(lambda: live.heard["scan"])[0].width > 100
    odometry += live.feed(VISIT[7:20])
    wait_for_scans(live, 15)
    odometry += live.feed(VISIT[20:21])
    live.wait(lambda: len(live.heard["health"]) == 21)
    first, last = ({one.key: one.value for one in live.heard["health"][index].status[0].values} for index in (0, -1))
    assert list(map(stamp_of, live.heard["health"])) == list(map(stamp_of, odometry))
    assert (first["localization_state"], last["localization_state"]) == ("searching", "localized")
    assert float(first["map_fit"]) == 0.0 < float(last["map_fit"])


def test_a_missing_map_ends_the_localizer_with_its_cause(ros, tmp_path):
    done = subprocess.run(command("localizer", tmp_path), capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 1 and "error: there is no map at" in done.stderr


def test_the_localiser_publishes_the_grid_and_changes_to_an_extended_map_without_a_guess(start_both, tmp_path):
    first = save_survey(tmp_path / "first")
    before = (first / "submaps.npz").read_bytes()
    live, _ = start_both("mapper", tmp_path / "second", extend=first)
    live.feed(VISIT[:5])
    assert "no scan" in save(live).message
    live.feed(VISIT[5:])
    assert wait_for_scans(live, 20)[1]["localization_state"] == "localized"
    assert "0 submaps added" in save(live).message and (first / "submaps.npz").read_bytes() == before
    rows = np.loadtxt(tmp_path / "second/trajectory.tum")
    np.testing.assert_allclose(rows[:, 1:4], truth_in_map(np.rint(rows[:, 0] * 1e9))[:, :3, 3], atol=0.1)

    live, _ = start_both("localizer", first, grid_topic="map", grid_resolution=0.2, search_whole_map=False)
    live.node.create_subscription(OccupancyGrid, "map", live.heard["grid"].append, LATCHED)
    grid = live.wait(lambda: live.heard["grid"])[0]
    cells, corner = np.reshape(grid.data, (grid.info.height, grid.info.width)), grid.info.origin.position
    columns, rows = ((rows[:, 1:3] - [corner.x, corner.y]) / 0.2).astype(int).T
    assert grid.header.frame_id == "map" and (cells[rows, columns] == 0).all() and (cells == 100).sum() > 300
    send_guess(live, "initialpose", *truth_in_map([VISIT[0].stamp_ns])[0, :2, 3])
    live.feed(VISIT[:14])
    live.status(lambda _, values: values.get("localization_state") == "localized")

    service = live.node.create_client(LoadMap, "steam_dicp_localizer/load_map")
    live.wait(service.service_is_ready)

    def load(url):
        future = service.call_async(LoadMap.Request(map_url=str(url)))
        live.wait(future.done)
        return future.result()

    assert load(tmp_path / "none").result == LoadMap.Response.RESULT_MAP_DOES_NOT_EXIST
    assert load(tmp_path / "second/map.ply").result == LoadMap.Response.RESULT_INVALID_MAP_DATA
    loaded = load(f"file://{tmp_path / 'second'}")
    assert loaded.result == LoadMap.Response.RESULT_SUCCESS and loaded.map.info.width >= grid.info.width - 5
    live.heard["pose"].clear()
    for cloud in VISIT[14:]:
        live.feed([cloud])
        live.spin(0.05)
    assert_in_map(live.wait(lambda: live.heard["pose"]))
