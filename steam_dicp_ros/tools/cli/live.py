"""steam-dicp play and demo, which need rclpy."""

from argparse import Namespace
from importlib.util import find_spec

from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.mounts import links_to_forward
from steam_dicp_ros.io.reading import read_for_replay
from steam_dicp_ros.ros import NO_RCLPY
from steam_dicp_ros.tools.cli.console import print_facts, selected_count
from steam_dicp_ros.tools.cli.inputs import config_of, output_topics_of, recording_of


def play(arguments: Namespace) -> None:
    _require_rclpy()
    from steam_dicp_ros.ros.commands.player import PlayOptions, play_clouds

    config = config_of(arguments)
    recording = recording_of(arguments)
    selected_count(recording, arguments.start, arguments.stop)
    options = PlayOptions(
        arguments.output_topic,
        arguments.rate,
        arguments.loop,
        arguments.best_effort,
        arguments.wait_for,
        output_topics_of(arguments),
        recording.lidars,
        arguments.wait_for_topic,
    )
    play_clouds(
        lambda: read_for_replay(recording, config, arguments.start, arguments.stop),
        links_to_forward(recording),
        options,
        arguments.ros_args,
    )


def demo(arguments: Namespace) -> None:
    _require_rclpy()
    from steam_dicp_ros.tools.benchmarks.demo import run_demo
    from steam_dicp_ros.tools.simulation.drive import Drive

    print_facts(
        run_demo(
            Drive("tunnel", arguments.seed, arguments.rays, arguments.hz, lidar=arguments.lidar),
            arguments.frames,
            arguments.best_effort,
        )
    )


def _require_rclpy() -> None:
    if find_spec("rclpy") is None:
        raise InputError(NO_RCLPY)
