"""The IMU of bags and data sets, through the commands."""

import json
import shutil

import numpy as np
import pytest

from steam_dicp_ros import ImuSample, InputError
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.io.bags.writer import sensor_message
from steam_dicp_ros.io.streams.imu import IMU
from steam_dicp_ros.io.streams.stream import SensorMessage
from support.drives import STREETS, scans_of
from support.imu import TURNED, mounted, samples_of, write_imu_bag
from support.recordings import save, write_boreas_rt


def run(cli, source, folder, *words):
    code, _, errors = cli("run", source, "-o", folder, "--force", "--set", "use_imu=true", *words)
    assert code == 0, errors
    return np.loadtxt(folder / "trajectory.tum"), (folder / "health.csv").read_text().split()[-1].split(",")[9], errors


def test_a_folder_its_converted_bag_and_a_turned_imu_give_one_path(cli, streets_folder, tmp_path):
    expected, state, errors = run(cli, streets_folder, tmp_path / "out")
    assert state == "verified" and "warning" not in errors
    assert json.loads((tmp_path / "out/summary.json").read_text())["imu"]["verified"] > 10
    cli("convert", streets_folder, tmp_path / "converted")
    np.testing.assert_allclose(run(cli, tmp_path / "converted", tmp_path / "out")[0], expected, rtol=0, atol=1e-6)
    turned = write_imu_bag(tmp_path / "turned", STREETS, 25)
    np.testing.assert_allclose(run(cli, turned, tmp_path / "out")[0], expected, rtol=0, atol=1e-3)
    assert "100 Hz" in cli("info", turned)[1]


def test_without_a_link_in_tf_the_mount_is_a_parameter(cli, tmp_path):
    bag = write_imu_bag(tmp_path / "bag", STREETS, 30, links=False)
    _, state, errors = run(cli, bag, tmp_path / "out", "calibrate=false")
    assert state == "misaligned" and "does not link the IMU's frame" in errors
    assert run(cli, bag, tmp_path / "out", f"imu_mount={list(TURNED)}")[1] == "verified"


def test_boreas_rt_with_its_calibration_also_when_converted(cli, tmp_path):
    folder = tmp_path / "boreas"
    write_boreas_rt(folder, scans_of(STREETS, 20), STREETS)
    rows = [
        (one.stamp_ns // 1000, *one.angular_velocity, *one.linear_acceleration)
        for one in mounted(samples_of(STREETS, 20), TURNED)
    ]
    save(
        folder / "imu/aeva_imu.csv",
        "time,wx,wy,wz,ax,ay,az\n" + "".join(",".join(map(str, row)) + "\n" for row in rows),
    )
    (folder / "calib").mkdir(exist_ok=True)
    np.savetxt(folder / "calib/T_imu_aeva.txt", np.linalg.inv(pose_from_mount(TURNED)))
    cli("convert", folder, tmp_path / "bag")
    assert run(cli, folder, tmp_path / "out")[1] == run(cli, tmp_path / "bag", tmp_path / "out")[1] == "verified"


@pytest.mark.parametrize(
    "text",
    [
        "1.5,1,2,3,4,5,6\n",
        "\ufefftime;ax;ay;az;wx;wy;wz\r\n1,5;4;5;6;1;2;3\r\n",
        "t gx gy gz a b c\n1.5 1 2 3 4 5 6\n2.5 1",
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    (tmp_path / "imu.csv").write_bytes(text.encode())
    ((sample, _, _),) = IMU.read_table(tmp_path / "imu.csv", "")
    assert (sample.stamp_ns, *sample.readings()) == (15 * 10**8, 1, 2, 3, 4, 5, 6)


def test_a_row_without_a_value_is_dropped_and_one_with_too_many_is_refused(tmp_path):
    (tmp_path / "imu.csv").write_text("time,wx,wy,wz\n1,nan,0,0\n2,0,0,0\n3,000,0,0,0\n4,0,0,0\n")
    messages = IMU.read_table(tmp_path / "imu.csv", "")
    assert next(messages).sample.stamp_ns == 2 * 10**9
    with pytest.raises(InputError, match="line 4: 5 values"):
        next(messages)


def test_a_missing_or_broken_imu_is_an_error_only_where_it_is_wanted(cli, streets_folder, tmp_path):
    folder = shutil.copytree(streets_folder, tmp_path / "drive")
    (folder / "imu.csv").write_text("1,2\n3,4\n")
    assert "must have the columns" in cli("run", folder, "-o", tmp_path / "out", "--set", "use_imu=true")[2]
    assert cli("convert", folder, tmp_path / "bag")[0] == 0
    assert "has no IMU" in cli("run", tmp_path / "bag", "-o", tmp_path / "out", "--set", "use_imu=true")[2]
    assert "no Imu topic /nope" in cli("run", tmp_path / "bag", "-o", tmp_path / "out", "--imu-topic", "/nope")[2]


def test_a_reading_that_is_marked_absent_is_not_used():
    message = sensor_message(SensorMessage(ImuSample(1, (0.1, 0.2, 0.3), (1.0, 2.0, 9.0)), "imu", 0))
    message.linear_acceleration_covariance = np.diag([-1.0, 0.0, 0.0]).ravel()
    assert IMU.read_message(message).sample.readings() == (0.1, 0.2, 0.3, 0.0, 0.0, 0.0)
    message.angular_velocity_covariance = message.linear_acceleration_covariance
    assert IMU.read_message(message).sample.readings() is None


def test_an_imu_that_is_not_used_gets_one_line(cli, tmp_path):
    bag = write_imu_bag(tmp_path / "bag", STREETS, 3)
    assert cli("run", bag, "-o", tmp_path / "a")[2].count("To use it, add --imu-topic /front/imu") == 1
    assert "To use it" not in cli("run", bag, "-o", tmp_path / "b", "--imu-topic", "/front/imu")[2]
