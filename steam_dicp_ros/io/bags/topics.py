"""What every kind of bag file offers: topics, and their serialised messages."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

MAX_RECORD_BYTES = 1 << 30


class Topic(NamedTuple):
    type: str  # as in ROS 2: package/msg/Name
    encoding: str  # cdr or ros1
    count: int | None  # type: ignore[assignment]


class Message(NamedTuple):
    recorded_ns: int
    data: bytes


class Storage(Protocol):
    """Either method may raise whatever its library raises on a damaged file."""

    intact: bool

    def topics(self) -> dict[str, Topic]: ...

    def messages(self, topic: str) -> Iterator[Message]: ...


def ros2_type_name(name: str) -> str:
    return name if "/msg/" in name else name.replace("/", "/msg/")
