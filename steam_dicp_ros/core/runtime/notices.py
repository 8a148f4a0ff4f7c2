"""Log lines that must not repeat with every scan."""

import logging

log = logging.getLogger("steam_dicp")


class Notices:
    def __init__(self) -> None:
        self._said: set[str] = set()

    def once(self, level: int, message: str, topic: str = "") -> None:
        """Log the first message on each topic. By default a message is its own topic."""
        if (topic or message) not in self._said:
            self._said.add(topic or message)
            log.log(level, message)
