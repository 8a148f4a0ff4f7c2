"""A lidar, an IMU and TF that were recorded into bags of their own."""

from dataclasses import replace

import numpy as np
import pytest
from rosbags import rosbag1

from steam_dicp_ros import InputError
from steam_dicp_ros.io.bags.bag import typestore
from steam_dicp_ros.io.bags.files import bags_at
from steam_dicp_ros.io.bags.storage import open_storage
from steam_dicp_ros.io.bags.writer import write_bag
from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.streams.stream import SensorMessage
from support.clouds import aeva
from support.drives import STREETS, scans_of
from support.imu import samples_of, write_imu_bag
from support.recordings import write_aeva, write_topic

TOPICS = {"lidar": "/front/points", "imu": "/front/imu", "tf": "/tf_static"}


def as_ros1(path, topic, kind, messages):
    with rosbag1.Writer(path.with_suffix(".bag")) as writer:
        connection = writer.add_connection(topic, kind, typestore=typestore("ros1"))
        for recorded_ns, data in messages:
            writer.write(connection, recorded_ns, typestore("cdr").cdr_to_ros1(data, kind))


def as_loose_mcap(path, *topic):
    next(write_topic(path.parent.parent / path.name, *topic).glob("*.mcap")).rename(path.with_suffix(".mcap"))


@pytest.mark.parametrize("write", [write_topic, as_loose_mcap, as_ros1])
def test_they_give_the_path_of_one_bag(cli, tmp_path, write):
    whole = write_imu_bag(tmp_path / "whole", STREETS, 10)
    storage = open_storage(bags_at(whole)["whole"][0])
    (tmp_path / "apart").mkdir()
    for name, topic in TOPICS.items():
        write(tmp_path / "apart" / name, topic, storage.topics()[topic].type, storage.messages(topic))
    for name in ("whole", "apart"):
        code, _, errors = cli("run", tmp_path / name, "-o", tmp_path / f"{name}.out", "--set", "use_imu=true")
        assert code == 0 and "warning" not in errors
    np.testing.assert_array_equal(*(np.loadtxt(tmp_path / f"{name}.out/trajectory.tum") for name in ("whole", "apart")))


def write(path, messages):
    write_bag(path, messages, ("/points", "/imu"), "mcap", {})


CLOUDS = [(scan.stamp_ns, aeva(scan)) for scan in scans_of(STREETS, 3)]


def test_bags_of_different_drives_are_refused(tmp_path):
    samples = [replace(one, stamp_ns=one.stamp_ns + 60 * 10**9) for one in samples_of(STREETS, 3)]
    write(tmp_path / "lidar", CLOUDS)
    write(tmp_path / "later", [(one.stamp_ns, SensorMessage(one, "imu", 0)) for one in samples])
    with pytest.raises(InputError, match="were not recorded at the same time; give one of them: later, lidar"):
        open_recording(tmp_path)
    write(tmp_path / "other", CLOUDS)
    with pytest.raises(InputError, match="more than one has /points; give one of them: later, lidar, other"):
        open_recording(tmp_path)


def test_bags_inside_a_data_set_do_not_hide_it(tmp_path):
    write_aeva(tmp_path, scans_of(STREETS, 3), STREETS)
    write(tmp_path / "one", CLOUDS), write(tmp_path / "two", CLOUDS)
    assert open_recording(tmp_path).format == "aeva"
