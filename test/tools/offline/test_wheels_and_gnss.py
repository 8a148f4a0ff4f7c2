import json
import math
import shutil

import numpy as np
import pytest

from steam_dicp_ros import GnssFix, InputError, WheelSample
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.io.bags.bag import typestore
from steam_dicp_ros.io.bags.writer import _zeros, sensor_message, write_bag
from steam_dicp_ros.io.config_file import load_config
from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.mounts import with_recorded_mount
from steam_dicp_ros.io.streams.gnss import GNSS
from steam_dicp_ros.io.streams.stream import SensorMessage
from steam_dicp_ros.io.streams.wheels import WHEELS
from steam_dicp_ros.maps.earth.geodesy import LocalFrame
from steam_dicp_ros.tools.simulation.aids import ORIGIN, on_earth
from support.clouds import aeva
from support.drives import STREETS, scans_of

BOTH = "--set", "use_wheels=true", "use_gnss=true"


def errors_on_earth(folder):
    header, *lines = (folder / "trajectory_geodetic.csv").read_text().splitlines()
    assert header.startswith("time,latitude,longitude,altitude,heading,east_deviation")
    rows, frame = np.loadtxt(lines, delimiter=","), LocalFrame(ORIGIN)
    truth = on_earth(STREETS, (rows[:, 0] * 1e9).astype(np.int64))
    headings = 90.0 - np.degrees(np.arctan2(truth[:, 1, 0], truth[:, 0, 0]))
    assert abs(rows[-1, 4] - headings[-1] % 360) < 1.0
    return np.linalg.norm([frame.position_of(*row[1:4]) for row in rows] - truth[:, :3, 3], axis=1)


def test_a_run_of_a_converted_folder_has_both(cli, streets_folder, tmp_path):
    assert cli("convert", streets_folder, tmp_path / "bag", "--output-wheel-topic", "/car/speed")[0] == 0
    assert "set use_wheels" in (info := cli("info", tmp_path / "bag")[1]) and "first at 4" in info
    code, output, said = cli(
        "run", tmp_path / "bag", "-o", tmp_path / "out", "--wheel-topic", "/car/speed", "--gnss-topic", "/gnss"
    )
    assert code == 0 and "warning" not in said and "Correction wheels" in output and "On the earth" in output
    assert len(errors := errors_on_earth(tmp_path / "out")) > 12 and errors[-5:].max() < 0.3
    health = (tmp_path / "out/health.csv").read_text().split()
    assert health[0].endswith(",wheels,gnss") and health[-1].endswith("verified,believed")
    assert load_config(tmp_path / "out/calibration.yaml").wheel_scale != 1.0
    assert json.loads((tmp_path / "out/summary.json").read_text())["gnss"]["doubted_fixes"] == 0
    assert 'class="dots believed"' in (tmp_path / "out/report.html").read_text()


def test_a_map_lies_at_the_users_origin_and_a_visit_gets_its_place_on_the_earth(cli, streets_folder, tmp_path):
    pytest.importorskip("gtsam", reason="the extra `maps` is not installed")
    assert cli("map", streets_folder, "-o", tmp_path / "map", *BOTH, f"gnss_origin={list(ORIGIN)}")[0] == 0
    assert len(errors := errors_on_earth(tmp_path / "map")) == 25 and errors.max() < 0.2
    rows = np.loadtxt(tmp_path / "map/trajectory.tum")
    np.testing.assert_allclose(rows[:, 1:4], on_earth(STREETS, (rows[:, 0] * 1e9).astype(np.int64))[:, :3, 3], atol=0.2)
    for name, settings in (("without", ()), ("with", BOTH)):
        assert cli("run", streets_folder, "--in-map", tmp_path / "map", "-o", tmp_path / name, *settings)[0] == 0
        assert errors_on_earth(tmp_path / name)[-5:].max() < 0.2


@pytest.mark.parametrize("stream", [WHEELS, GNSS])
def test_a_missing_sensor_is_named(cli, streets_folder, tmp_path, stream):
    shutil.copytree(streets_folder, tmp_path / "drive", ignore=shutil.ignore_patterns(f"{stream.name}.csv"))
    code, _, said = cli("run", tmp_path / "drive", "-o", tmp_path / "out", "--set", f"{stream.switch}=true")
    assert code == 1 and f"has no {stream.noun}" in said and f"{stream.name}.csv" in said


def test_their_places_come_from_tf_static(tmp_path):
    cloud, tree = aeva(scans_of(STREETS, 1)[0]), {"lidar": ("base_link", pose_from_mount((1, 0, 2, 0, 0, 0.5)))}
    tree |= {name: ("base_link", pose_from_mount((-1, 0.5, z, 0, 0, 0))) for name, z in (("axle", 0.3), ("antenna", 2))}
    samples = (WheelSample(cloud.stamp_ns, 1.0), "axle"), (GnssFix(cloud.stamp_ns, 1.0, 2.0), "antenna")
    messages = [(cloud.stamp_ns, one) for one in (cloud, *(SensorMessage(*pair, 0) for pair in samples))]
    write_bag(tmp_path / "bag", messages, ("/points", "/imu", "/wheels", "/gnss"), "mcap", tree)
    config = load_config(None, ["use_wheels=true", "use_gnss=true", "base_frame=base_link"])
    config = with_recorded_mount(config, open_recording(tmp_path / "bag"))
    np.testing.assert_allclose(
        [*config.wheel_mount, *config.gnss_antenna], [-1, 0.5, 0.3, 0, 0, 0, -1, 0.5, 2], atol=1e-9
    )


@pytest.mark.parametrize("sample", [WheelSample(5, -1.5, 0.2, 0.1, 0.5, 0.25), GnssFix(5, 1.0, 2.0, 3.0, 0.5, 2.0, 2)])
def test_a_sample_survives_its_message(sample):
    stream = WHEELS if isinstance(sample, WheelSample) else GNSS
    assert stream.read_message(sensor_message(SensorMessage(sample, "base", 0))) == (sample, "base", 0)


def test_each_kind_of_wheel_message_gives_its_twist_in_the_right_frame():
    stamped = sensor_message(SensorMessage(WheelSample(5, 2.0, 0.5), "odom", 0))
    types, pose = typestore("cdr").types, _zeros("geometry_msgs/msg/PoseWithCovariance")
    odometry = types["nav_msgs/msg/Odometry"](stamped.header, "base_link", pose, stamped.twist)
    assert WHEELS.read_message(odometry) == (WheelSample(5, 2.0, 0.5), "base_link", 0)
    plain = types["geometry_msgs/msg/TwistStamped"](stamped.header, stamped.twist.twist)
    assert WHEELS.read_message(plain).sample == WheelSample(5, 2.0, 0.5)


def test_tables_may_leave_out_columns_and_values(tmp_path):
    (path := tmp_path / "table.csv").write_text("longitude,time,latitude,altitude\n2,0.5,1,nan\n")
    ((fix, _, _),) = GNSS.read_table(path, "")
    assert (
        (fix.stamp_ns, fix.latitude, fix.longitude) == (5 * 10**8, 1.0, 2.0)
        and math.isnan(fix.altitude)
        and fix.is_usable
    )
    path.write_text("0.5 3.0\n")
    assert [one.sample.speed for one in WHEELS.read_table(path, "")] == [3.0]
    with pytest.raises(InputError, match="must have the columns time, latitude"):
        list(GNSS.read_table(path, ""))
