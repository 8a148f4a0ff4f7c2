"""Counting skipped scans by cause."""

import re
from collections import Counter

from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError, ScanError
from steam_dicp_ros.io.recording import Recording

_MOST_CAUSES = 50  # bounds the memory and the log on a stream of garbage


class Skips:
    def __init__(self) -> None:
        self.last = ""
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    @property
    def total(self) -> int:
        return sum(self._counts.values())

    def add(self, error: ScanError, what: str = "a scan") -> None:
        """Count it, and log the first of its kind."""
        self.last = str(error)
        kind = re.sub(r"\d+", "", self.last)
        if kind not in self._examples and len(self._examples) >= _MOST_CAUSES:
            kind = self._examples["other"] = "other"
        if kind not in self._examples:
            self._examples[kind] = self.last
            log.warning(f"skipped {what}: {error}")
        self._counts[kind] += 1

    def by_cause(self) -> dict[str, int]:
        return {self._examples[kind]: count for kind, count in self._counts.items()}

    def nothing_usable(self, recording: Recording) -> InputError:
        cause = self.last or recording.damage or "there is none in the range asked for"
        return InputError(f"no usable scan in {recording.path}: {cause}")
