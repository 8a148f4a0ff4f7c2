"""Handing out a recording's samples along with its scans."""

from collections.abc import Iterator

from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.streams.stream import OneFrame, SensorMessage, Stream
from steam_dicp_ros.scan import Scan

# A scan comes with the samples that were recorded up to this long after it, since a bag may log it at its start.
_AHEAD_NS = 300_000_000
_OFFSET_NS = 1_300_000_000  # or up to this long, for a sensor whose clock is ahead
_BEFORE_NS = 1_500_000_000  # of samples before the first scan are kept


class Feed:
    def __init__(self, stream: Stream, messages: Iterator[SensorMessage], is_required: bool) -> None:
        self._noun = stream.noun
        self._messages = filter(OneFrame(stream).admits, messages)
        self._is_required = is_required
        self._next: SensorMessage | None = None
        self._has_begun = False

    def take(self, scan: Scan) -> list[SensorMessage]:
        """Those since the scan before."""
        recorded_ns, messages = scan.stamp_ns if scan.arrival_ns is None else scan.arrival_ns, []
        is_first, self._has_begun = not self._has_begun, True
        try:
            while message := self._next or next(self._messages, None):
                self._next = message if _is_later(message, scan, recorded_ns) else None
                if self._next:
                    break
                if not is_first or message.arrival_ns > recorded_ns - _BEFORE_NS:
                    messages.append(message)
        except InputError as error:
            if is_first and self._is_required:
                raise
            log.warning(f"going on without the {self._noun}: {error}")
        return messages


def _is_later(message: SensorMessage, scan: Scan, recorded_ns: int) -> bool:
    """Than the scan needs. Samples of a loop or of a stepped clock must not come early: they would clear the rest."""
    goes_on = abs(message.sample.stamp_ns - scan.stamp_ns) < _OFFSET_NS
    return message.arrival_ns > recorded_ns + (_OFFSET_NS if goes_on else _AHEAD_NS)
