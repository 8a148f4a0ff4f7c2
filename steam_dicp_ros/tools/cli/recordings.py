"""steam-dicp info and convert."""

import re
from argparse import Namespace
from itertools import chain, takewhile

from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.bags.bag import MISSING_LIBRARY
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.mounts import links_to_forward
from steam_dicp_ros.io.reading import read_for_replay
from steam_dicp_ros.tools.cli.console import deferred_interrupt, print_facts, progress, selected_count
from steam_dicp_ros.tools.cli.inputs import config_of, output_topics_of, recording_of
from steam_dicp_ros.tools.cli.main import INTERRUPTED


def info(arguments: Namespace) -> None:
    from steam_dicp_ros.tools.offline.inspection import describe_recording  # loads Numba, which convert does without

    config = config_of(arguments)
    print_facts(describe_recording(recording_of(arguments), config))


def convert(arguments: Namespace) -> int:
    try:
        from steam_dicp_ros.io.bags.writer import write_bag
    except ImportError:
        raise InputError(MISSING_LIBRARY) from None
    config, topics = config_of(arguments), list(map(_topic, [arguments.output_topic, *output_topics_of(arguments)]))
    if len(set(topics)) < len(topics):
        raise InputError(f"two kinds of message cannot share the topic {max(topics, key=topics.count)}")
    if arguments.bag.exists():
        raise InputError(f"{arguments.bag} exists already; give a new folder for the bag")
    recording = recording_of(arguments)
    total = selected_count(recording, arguments.start, arguments.stop)
    messages = read_for_replay(recording, config, arguments.start, arguments.stop)
    first = next(messages)  # unusable input fails here, before there is a bag
    with deferred_interrupt() as interrupted:
        counted = progress(
            chain([first], messages),
            total,
            counts=lambda one: isinstance(one[1], Cloud) and one[1].sensor in ("", *recording.lidars[:1]),
        )
        wanted = takewhile(lambda _: not interrupted(), counted)
        count = write_bag(arguments.bag, wanted, topics, arguments.storage, links_to_forward(recording))
        print(f"wrote {count} scans on {', '.join(recording.lidars) or topics[0]} to {arguments.bag}")
        return INTERRUPTED if interrupted() else 0


def _topic(name: str) -> str:
    if not re.fullmatch(r"(/[A-Za-z_]\w*)+", topic := "/" + name.lstrip("/"), re.ASCII):
        raise InputError(f"{name!r} is not a valid ROS 2 topic name")
    return topic
