"""A run's poses in a saved map."""

import time
from collections import Counter
from pathlib import Path

import numpy as np

from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.io.pose_lines import tum_line
from steam_dicp_ros.io.result_names import IN_MAP
from steam_dicp_ros.maps.localizer import LocalizationState, Localizer
from steam_dicp_ros.startup.map_warmup import warm_up_maps
from steam_dicp_ros.tools.offline.companion import Additions, Companion
from steam_dicp_ros.tools.report.charts import state_chart
from steam_dicp_ros.tools.report.page import describe_counts
from steam_dicp_ros.tracking.output.stretch import Stretch


class Localizing(Companion):
    def __init__(self, map_path: Path, folder: Path, first_guess: list[float] | None) -> None:
        warm_up_maps()
        began = time.perf_counter()
        self._localizer, self._file = Localizer(map_path), folder / IN_MAP
        if first_guess is not None:
            self._localizer.guess(*first_guess)
        self._opening_seconds, self._seconds = time.perf_counter() - began, 0.0
        self._states: list[str] = []
        self._positions: list[list[float]] = []
        self._first_fix: dict[str, float] | None = None

    def add_stretch(self, stretch: Stretch) -> None:
        began = time.perf_counter()
        self._localizer.add(stretch.scan())
        self._seconds += time.perf_counter() - began

    def add_estimate(self, estimate: Estimate) -> None:
        began = time.perf_counter()
        located, state = self._localizer.locate(estimate), self._localizer.state
        self._seconds += time.perf_counter() - began
        with self._file.open("a") as file:  # line by line, so that an interrupted run keeps them
            file.write("" if located is None else tum_line(located.stamp_ns, located.pose))
        if located is not None:
            spent_ms = round(1e3 * (self._opening_seconds + self._seconds), 1)
            self._first_fix = self._first_fix or {"scan": len(self._states), "ms": spent_ms}
            self._positions.append(located.pose[:3, 3].tolist())
        elif state is not LocalizationState.AMBIGUOUS:
            state = LocalizationState.SEARCHING
        self._states.append(state.value)

    def finish(self, folder: Path) -> Additions:
        states, mean_ms = dict(Counter(self._states)), 1e3 * self._seconds / max(len(self._states), 1)
        summary = {
            "map": str(self._localizer.map.path),
            "poses": len(self._positions),
            "states": states,
            "first_fix": self._first_fix,
            "mean_ms": round(mean_ms, 3),
        }
        if not self._positions:
            cause = "several places look alike" if "ambiguous" in states else "no place in it was recognised"
            log.warning(f"there is no pose in the map: {cause}. If the drive is on the map, try --first-guess")
        facts = {"In the map": f"{describe_counts(states)}; {mean_ms:.1f} ms more for a scan"}
        view = (self._localizer.map.overview(), np.array(self._positions)) if self._positions else None
        return Additions({"localization": summary}, facts, [state_chart("In the map", {"state": self._states})], view)
