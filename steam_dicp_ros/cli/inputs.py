"""The configuration and the recording that a command's arguments name."""

from argparse import Namespace

from steam_dicp_ros.config import Config
from steam_dicp_ros.io.config_file import load_config
from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.recording import Recording


def config_of(arguments: Namespace) -> Config:
    return load_config(arguments.config, ["use_imu=true"] * bool(arguments.imu_topic) + arguments.set)


def recording_of(arguments: Namespace) -> Recording:
    return open_recording(arguments.input, arguments.format, arguments.topic, arguments.imu_topic)
