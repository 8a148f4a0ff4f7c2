"""The configuration and the recording that a command's arguments name."""

from argparse import Namespace

from steam_dicp_ros.config import Config
from steam_dicp_ros.io.config_file import load_config
from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.recording import Recording


def config_of(arguments: Namespace) -> Config:
    implied = ["use_imu=true"] * bool(arguments.imu_topic)
    return load_config(arguments.config, implied + arguments.set, arguments.topic or ())


def recording_of(arguments: Namespace) -> Recording:
    """Without --topic, the parameter `lidars` names the topics."""
    topics = config_of(arguments).lidars or arguments.topic
    return open_recording(arguments.input, arguments.format, topics, arguments.imu_topic)
