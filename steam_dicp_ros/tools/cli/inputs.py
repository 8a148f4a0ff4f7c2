"""The configuration and the recording that a command's arguments name."""

from argparse import Namespace
from pathlib import Path

from steam_dicp_ros.config import Config
from steam_dicp_ros.io.config_file import load_config
from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.recording import Recording
from steam_dicp_ros.io.streams.listed import STREAMS


def config_of(arguments: Namespace, base: Path | None = None) -> Config:
    implied = [f"{stream.switch}=true" for stream in STREAMS if getattr(arguments, stream.topic_option)]
    return load_config(arguments.config, implied + arguments.set, arguments.topic or (), base)


def recording_of(arguments: Namespace) -> Recording:
    """Without --topic, the parameter `lidars` names the topics."""
    topics = config_of(arguments).lidars or arguments.topic
    return open_recording(arguments.input, arguments.format, topics, stream_topics_of(arguments))


def stream_topics_of(arguments: Namespace) -> dict[str, str]:
    return {one.name: topic for one in STREAMS if (topic := getattr(arguments, one.topic_option)) is not None}


def output_topics_of(arguments: Namespace) -> list[str]:
    """For each of `STREAMS`."""
    return [getattr(arguments, f"output_{stream.topic_option}") for stream in STREAMS]
