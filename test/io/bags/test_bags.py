import json
import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import yaml
from mcap.reader import make_reader
from rosbags import rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from steam_dicp_ros import Config, InputError
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.io.bags.salvage import DamagedRos1File, DamagedSqliteFile
from steam_dicp_ros.io.bags.writer import write_bag
from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.mounts import with_recorded_mount
from steam_dicp_ros.io.reading import read_scans
from support.clouds import aeva
from support.drives import STREETS, compensated, poses_of, scans_of, track
from support.recordings import write_ros1, write_ros1_mcap, write_ros2

SCANS = scans_of(STREETS, 12)
CLOUDS = [aeva(scan) for scan in SCANS]


def ros2(folder, **options):
    return write_ros2(folder / "bag", {"/aeva/front/point_cloud": CLOUDS}, **options)


def split(folder, name="drive_{0}.mcap"):
    (folder / "split").mkdir()
    for number, cloud in enumerate(CLOUDS):
        part = write_ros2(folder / f"drive_{number}", {"/points": [cloud]})
        shutil.move(next(part.glob("*.mcap")), folder / "split" / name.format(number))
    return folder / "split"


FILES = {
    "mcap": lambda folder: next(ros2(folder).glob("*.mcap")),
    "sqlite": lambda folder: next(ros2(folder, storage="sqlite3").glob("*.db3")),
    "zstd file": lambda folder: next(ros2(folder, storage="sqlite3", compression="file").glob("*.zstd")),
    "ros1": lambda folder: write_ros1(folder / "a.bag", CLOUDS),
    "ros1 lz4": lambda folder: write_ros1(folder / "a.bag", CLOUDS, "LZ4"),
    "ros1 bz2": lambda folder: write_ros1(folder / "a.bag", CLOUDS, "BZ2"),
    "ros1 in mcap": lambda folder: write_ros1_mcap(folder / "a.mcap", CLOUDS),
}
FOLDERS = {
    "mcap folder": ros2,
    "sqlite folder": partial(ros2, storage="sqlite3"),
    "zstd chunks": partial(ros2, compression="storage"),
    "zstd mcap file": partial(ros2, compression="file"),
    "zstd messages": partial(ros2, storage="sqlite3", compression="message"),
    "split": split,
    "split by Lyrical": partial(split, name="{0}_drive_2026_05_23-14_05_{0:02}.mcap"),
}


def assert_first_scans(scans):
    for (scan, frame), expected in zip(scans, SCANS, strict=False):
        assert (scan.stamp_ns, frame) == (expected.stamp_ns, "lidar")  # header time, though bag time is 1970
        np.testing.assert_array_equal(scan.points, expected.points)
        np.testing.assert_array_equal(scan.doppler, expected.doppler)
        np.testing.assert_allclose(scan.time_offsets, expected.time_offsets, atol=1e-7)


@pytest.mark.parametrize("kind", [*FILES, *FOLDERS])
def test_every_kind_of_bag(tmp_path, kind):
    recording = open_recording((FILES | FOLDERS)[kind](tmp_path))
    scans = list(read_scans(recording, Config()))
    assert (len(scans), recording.count, recording.damage) == (12, 12, "")
    assert_first_scans(scans)
    assert [cloud.stamp_ns for cloud in recording.clouds(3, 5)] == [SCANS[3].stamp_ns, SCANS[4].stamp_ns]


@pytest.mark.parametrize("kind", FILES)
def test_a_bag_that_was_cut_off_is_read_as_far_as_it_goes(tmp_path, logged, kind):
    path = FILES[kind](tmp_path)
    path.write_bytes(path.read_bytes()[: int(0.7 * path.stat().st_size)])
    recording = open_recording(path)
    scans = list(read_scans(recording, Config()))
    assert 6 <= len(scans) <= 8
    assert_first_scans(scans)
    assert "cut off" in recording.damage
    assert any("cut off" in line for line in logged)


def test_without_metadata_it_reads_on_and_says_so(tmp_path, logged):
    (ros2(tmp_path) / "metadata.yaml").unlink()
    assert len(list(open_recording(tmp_path / "bag").clouds())) == 12
    assert "has no metadata.yaml" in logged[0]


def test_the_raw_doppler_topic_is_preferred(tmp_path):
    still = [aeva(scan, velocity=("f4", compensated(STREETS, scan))) for scan in SCANS[:2]]
    topics = {
        "/a/point_cloud_compensated": still,
        "/b": still,
        "/ouster": [aeva(SCANS[0], velocity=None)],
        "/raw": CLOUDS[:2],
    }
    bag = write_ros2(tmp_path / "bag", topics)
    assert open_recording(bag).topic == "/raw"
    assert open_recording(bag, topic="ouster").topic == "/ouster"
    with pytest.raises(InputError, match=r"no PointCloud2 topic /nope; it has .*/ouster, /raw"):
        open_recording(bag, topic="/nope")


def test_equal_topics_are_listed(tmp_path):
    with pytest.raises(InputError, match="choose one or more with --topic: /left, /right"):
        open_recording(write_ros2(tmp_path / "bag", {"/left": CLOUDS[:1], "/right": CLOUDS[:1]}))
    with pytest.raises(InputError, match="has no PointCloud2 topic"):
        open_recording(write_ros2(tmp_path / "none", {}))


def test_the_mount_comes_from_tf_static_and_is_never_assumed(tmp_path):
    rack, lidar, axle = (pose_from_mount(values) for values in np.random.default_rng(0).normal(size=(3, 6)))
    tree = {"rack": ("chassis", rack), "lidar": ("rack", lidar), "base_link": ("chassis", axle)}
    write_bag(tmp_path / "bag", [(one.stamp_ns, one) for one in CLOUDS[:2]], ("/points", "/imu"), "sqlite3", tree)
    recording = open_recording(tmp_path / "bag")
    mount = with_recorded_mount(Config(base_frame="base_link"), recording).sensor_mount
    np.testing.assert_allclose(pose_from_mount(mount), np.linalg.inv(axle) @ rack @ lidar, atol=1e-9)
    assert with_recorded_mount(Config(), recording).sensor_mount == ()
    with pytest.raises(InputError, match=r"does not link base_frame 'body' to the cloud's frame 'lidar'"):
        with_recorded_mount(Config(base_frame="body"), recording)


def test_bad_scans_in_a_bag_are_skipped_and_counted(cli, tmp_path):
    bad = [CLOUDS[4], CLOUDS[2], replace(CLOUDS[5], data=b"1234"), replace(CLOUDS[5], width=0, data=b"")]
    cli("run", write_ros2(tmp_path / "bag", {"/points": CLOUDS[:5] + bad + CLOUDS[5:]}), "-o", tmp_path / "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["frames"], summary["skipped"]) == (12, 4)
    for cause, word in zip(summary["skipped_by_cause"], ("repeats", "before", "shorter", "empty"), strict=True):
        assert word in cause
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "out/trajectory.tum")[:, 1:4], poses_of(track(SCANS))[:, :3, 3], atol=1e-3
    )


def test_a_converted_bag_is_one_that_mcap_and_humble_read(cli, streets_folder, tmp_path):
    assert cli("convert", streets_folder, tmp_path / "bag", "--stop", 12)[0] == 0
    assert_first_scans(read_scans(open_recording(tmp_path / "bag"), Config()))
    with next((tmp_path / "bag").glob("*.mcap")).open("rb") as file:
        messages = [
            (schema.name, channel.topic, message.log_time)
            for schema, channel, message in make_reader(file).iter_messages()
        ]
    assert {one[:2] for one in messages} == {
        ("sensor_msgs/msg/PointCloud2", "/points"),
        ("sensor_msgs/msg/Imu", "/imu"),
        ("geometry_msgs/msg/TwistWithCovarianceStamped", "/wheels"),
        ("sensor_msgs/msg/NavSatFix", "/gnss"),
    }
    logged = [
        time - scan.stamp_ns
        for scan, time in zip(SCANS, (one[2] for one in messages if one[1] == "/points"), strict=True)
    ]
    assert 0.09e9 < min(logged) <= max(logged) < 0.1e9  # at each scan's end, as a driver sends it

    metadata = yaml.safe_load((tmp_path / "bag/metadata.yaml").read_text())["rosbag2_bagfile_information"]
    assert isinstance(metadata["topics_with_message_count"][0]["topic_metadata"]["offered_qos_profiles"], str)
    assert {"compression_format", "compression_mode", "files", "relative_file_paths"} <= set(metadata)
    code, _, errors = cli("convert", streets_folder, tmp_path / "bag")
    assert code == 1
    assert "exists already" in errors


@pytest.mark.parametrize(
    ("kind", "definition", "advice"),
    [
        ("ouster_sensor_msgs/msg/PacketMsg", "uint8[] buf", "raw packets. Play the bag into the lidar driver"),
        ("velodyne_msgs/msg/VelodyneScan", "uint8[] packets", "raw packets"),
        ("livox_ros_driver2/msg/CustomMsg", "uint8[] points", "Set the driver's xfer_format to 0"),
    ],
)
def test_a_bag_without_clouds_says_how_to_get_them(tmp_path, kind, definition, advice):
    store = get_typestore(Stores.ROS2_HUMBLE)
    store.register(get_types_from_msg(definition, kind))
    with rosbag2.Writer(tmp_path / "bag", version=8) as writer:
        message = store.serialize_cdr(store.types[kind](np.zeros(8, np.uint8)), kind)
        writer.write(writer.add_connection("/lidar", kind, typestore=store), 1, message)
    with pytest.raises(InputError, match=advice):
        open_recording(tmp_path / "bag")


@pytest.mark.parametrize("kind", ["sqlite", "ros1"])
def test_an_intact_file_needs_no_salvage(tmp_path, monkeypatch, kind):
    for salvage in (DamagedRos1File, DamagedSqliteFile):
        monkeypatch.delattr(salvage, "topics")
        monkeypatch.delattr(salvage, "messages")
    assert [cloud.arrival_ns for cloud in open_recording(FILES[kind](tmp_path)).clouds()] == list(10**9 + np.arange(12))


@pytest.mark.parametrize("parent", ["lidar", ""])
def test_a_link_that_tf2_rejects_does_not_replace_a_good_one(tmp_path, parent):
    good = {"lidar": ("base_link", pose_from_mount((1, 0, 2, 0, 0, 0)))}
    tree = good | {"/lidar": (parent, np.eye(4))}
    write_bag(tmp_path / "bag", [(one.stamp_ns, one) for one in CLOUDS[:2]], ("/points", "/imu"), "mcap", tree)
    config = with_recorded_mount(Config(base_frame="base_link"), open_recording(tmp_path / "bag"))
    assert config.sensor_mount[:3] == (1, 0, 2)
