import codecs
import re
from dataclasses import asdict
from pathlib import Path

import pytest

from steam_dicp_ros import Config, ConfigError, SteamDicpError
from steam_dicp_ros.io.config_file import config_as_yaml, load_config

ROOT = Path(__file__).parent.parent
NODE_FILE = "# été\n/**:\n  ros__parameters:\n    max_range: 40  # m\n\n    convergence: 1e-3\n    use_sim_time: true\n"


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("max_rang=5", "unknown parameter 'max_rang'; did you mean 'max_range'"),
        ("max_range=-1", "max_range must be between 1 and 1000"),
        ("max_range=.nan", "max_range must be between"),
        ("max_range=far", "max_range must be a number"),
        ("max_range=true", "max_range must be a number"),
        ("min_range=100.0 max_range=2", r"min_range \(100.0\) must be below max_range"),
        ("map_delay=5", r"map_delay \(5\) must be below window_size"),
        ("map_voxel_size=0.01", "map_voxel_size must be 0, or between 0.05 and 10"),
        ("use_doppler=1", "use_doppler must be true or false"),
        ("window_size=2.5", "window_size must be a whole number"),
        ("motion_prior=fast", "motion_prior must be one of wnoa, wnoj, singer"),
        ("qc=[1, 2]", "qc must be a list of 6 numbers"),
        ("qc=[1, 2", "not valid YAML"),
        ("doppler_sign=0", "doppler_sign must be 1 or -1"),
        ("map_path=map.txt", "map_path must end in"),
        ("base_frame=odom", "odom_frame must be a name other than base_frame"),
        ("max_range", "NAME=VALUE"),
    ],
)
def test_a_wrong_setting_is_named(override, cause):
    with pytest.raises(ConfigError, match=cause):
        load_config(None, override.split() if override.count("=") > 1 else [override])


def test_numbers_take_the_parameters_type():
    config = load_config(None, ["max_range=10", "window_size:=4.0", "qc=[1,1,1,1e-2,1,1]", "time_field=1"])
    assert repr((config.max_range, config.window_size, config.qc[3], config.time_field)) == "(10.0, 4, 0.01, '1')"


@pytest.mark.parametrize(
    "data",
    [
        NODE_FILE.encode(),
        codecs.BOM_UTF8 + NODE_FILE.replace("\n", "\r\n").encode(),
        NODE_FILE.encode("utf-16"),
        NODE_FILE.encode("cp1252"),
        NODE_FILE.replace("  ", "\t").encode(),
        NODE_FILE.replace("/**", "/car/steam_dicp").encode() + b"ekf:\n  ros__parameters:\n    frequency: 30.0\n",
        b"max_range: 40\nconvergence: 0.001\n",
    ],
)
def test_parameter_files_as_people_save_them(tmp_path, data):
    (tmp_path / "mine.yaml").write_bytes(data)
    assert load_config(tmp_path / "mine.yaml", ["threads=2"]) == Config(max_range=40.0, convergence=0.001, threads=2)


@pytest.mark.parametrize(("text", "cause"), [("- a", "mapping"), ("a: [", "not valid YAML"), ("range: 1", "'range'")])
def test_a_wrong_file_is_named(tmp_path, text, cause):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(SteamDicpError, match=cause):
        load_config(tmp_path / "mine.yaml")


def test_a_saved_configuration_loads_as_it_was(tmp_path):
    for config in (Config(), Config(sensor_mount=(1, 2, 3, 0, 1e-7, 0), base_frame="1")):
        (tmp_path / "saved.yaml").write_text(config_as_yaml(config))
        assert load_config(tmp_path / "saved.yaml") == config


def test_presets_load_by_name():
    presets = {path.stem: load_config(path.stem) for path in (ROOT / "config").glob("*.yaml")}
    assert presets["aeries_i"] == Config()
    assert presets["boreas"].sensor_mount[:3] == (0.835, 0.39, -0.103)
    assert not presets["no_doppler"].use_doppler
    switched_on = {name for name, value in asdict(presets["paper"]).items() if value is True}
    assert switched_on == {"use_doppler", "publish_tf", "use_point_times", "repair_stamps"}
    with pytest.raises(ConfigError, match=r"neither a file nor a preset .*paper"):
        load_config("papr")


def test_the_parameter_reference_is_current(cli):
    printed = cli("parameters")[1]
    assert printed in (ROOT / "docs/parameters.md").read_text()
    assert sorted(re.findall(r"^\| `(\w+)`", printed, re.MULTILINE)) == sorted(asdict(Config()))
