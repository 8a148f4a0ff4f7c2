"""steam-dicp info and convert."""

import re
from argparse import Namespace
from itertools import chain, takewhile

from steam_dicp_ros.cli.console import deferred_interrupt, print_facts, progress, selected_count
from steam_dicp_ros.cli.main import INTERRUPTED
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.bags.bag import MISSING_LIBRARY
from steam_dicp_ros.io.config_file import load_config
from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.reading import read_as_aeva


def info(arguments: Namespace) -> None:
    from steam_dicp_ros.offline.inspection import describe_recording  # loads Numba, which convert does without

    config = load_config(arguments.config, arguments.set)
    print_facts(describe_recording(open_recording(arguments.input, arguments.format, arguments.topic), config))


def convert(arguments: Namespace) -> int:
    try:
        from steam_dicp_ros.io.bags.writer import write_bag
    except ImportError:
        raise InputError(MISSING_LIBRARY) from None
    config, topic = load_config(arguments.config, arguments.set), "/" + arguments.output_topic.lstrip("/")
    if not re.fullmatch(r"(/[A-Za-z_]\w*)+", topic, re.ASCII):
        raise InputError(f"{arguments.output_topic!r} is not a valid ROS 2 topic name")
    if arguments.bag.exists():
        raise InputError(f"{arguments.bag} exists already; give a new folder for the bag")
    recording = open_recording(arguments.input, arguments.format, arguments.topic)
    total = selected_count(recording, arguments.start, arguments.stop)
    clouds = read_as_aeva(recording, config, arguments.start, arguments.stop)
    first = next(clouds)  # unusable input fails here, before there is a bag
    with deferred_interrupt() as interrupted:
        wanted = takewhile(lambda _: not interrupted(), progress(chain([first], clouds), total))
        count = write_bag(arguments.bag, wanted, topic, arguments.storage, recording.static_transforms() or {})
        print(f"wrote {count} scans on {topic} to {arguments.bag}")
        return INTERRUPTED if interrupted() else 0
