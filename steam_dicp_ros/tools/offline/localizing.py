"""A run's poses in a saved map."""

import time
from collections import Counter
from pathlib import Path

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.gnss import GnssFix
from steam_dicp_ros.io.pose_lines import tum_line
from steam_dicp_ros.io.result_names import IN_MAP
from steam_dicp_ros.maps.localization.belief import MapPose
from steam_dicp_ros.maps.localization.localizer import Localizer
from steam_dicp_ros.startup.map_warmup import warm_up_maps
from steam_dicp_ros.tools.evaluation import metrics
from steam_dicp_ros.tools.evaluation.files import read_truth
from steam_dicp_ros.tools.offline.companion import Additions, Companion, Standing
from steam_dicp_ros.tools.offline.on_earth import GeodeticRows, OnEarth
from steam_dicp_ros.tools.report.charts import Series, line_chart, state_chart
from steam_dicp_ros.tools.report.page import describe_counts
from steam_dicp_ros.tracking.output.stretch import Stretch


class Localizing(Companion):
    def __init__(self, map_path: Path, folder: Path, search_whole_map: bool, truth_path: Path | None) -> None:
        """`truth_path` has the base's true poses in the map's frame."""
        self._truth = None if truth_path is None else read_truth(truth_path)
        if self._truth is not None and self._truth.stamps_ns is None:
            raise InputError(f"{truth_path} has no stamps, so its poses cannot be paired with those in the map")
        warm_up_maps()
        began = time.perf_counter()
        self.localizer, self._file = Localizer(map_path, search_whole_map), folder / IN_MAP
        self._opening_seconds, self._seconds = time.perf_counter() - began, 0.0
        self._scans: list[Standing] = []
        self._poses: dict[int, MapPose] = {}  # by the scan's number
        self._first_fix: dict[str, float] | None = None
        self._on_earth: OnEarth | None = None
        self._rows = None if self.localizer.map.graph.placement is None else GeodeticRows(folder)

    def use_gnss(self, config: Config) -> None:
        """Before the first scan."""
        self.localizer.use_gnss(config, keeps_fixes=True)
        assert self.localizer.gnss is not None
        self._on_earth = OnEarth(self.localizer.gnss, self._file.parent)
        self._rows = self._on_earth.rows

    def add_fix(self, fix: GnssFix) -> None:
        self.localizer.add_fix(fix)

    def add_stretch(self, stretch: Stretch) -> None:
        began = time.perf_counter()
        self.localizer.add(stretch.scan())
        self._seconds += time.perf_counter() - began

    def locate(self, estimate: Estimate) -> Standing:
        began = time.perf_counter()
        located = self.localizer.locate(estimate)
        self._seconds += time.perf_counter() - began
        if located is not None:
            spent_ms = round(1e3 * (self._opening_seconds + self._seconds), 1)
            self._first_fix = self._first_fix or {"scan": len(self._scans), "ms": spent_ms}
            self._poses[len(self._scans)] = located
        standing = Standing() if self._on_earth is None else self._on_earth.locate(estimate)
        if self._rows is not None:
            self._rows.pending = self.localizer.on_earth(estimate, located)
        self._scans.append(standing._replace(in_map=self.localizer.state.value, fit=self.localizer.fit))
        return self._scans[-1]

    def add_estimate(self, estimate: Estimate) -> None:
        if self._rows is not None:
            self._rows.write()
        located = self._poses.get(len(self._scans) - 1)
        with self._file.open("a") as file:  # line by line, so that an interrupted run keeps them
            file.write("" if located is None else tum_line(located.stamp_ns, located.pose))

    def finish(self, folder: Path) -> Additions:
        states, fits = [one.in_map for one in self._scans], np.array([one.fit for one in self._scans])
        counts, mean_ms = dict(Counter(states)), 1e3 * self._seconds / max(len(states), 1)
        if not self._poses:
            cause = "several places look alike" if "ambiguous" in counts else "no place in it was recognised"
            log.warning(
                f"there is no pose in the map: {cause}. If the drive is on the map, try --first-guess, "
                "with --first-height where it has several floors"
            )
        scores, errors = self._scored()
        summary = {
            "map": str(self.localizer.map.path),
            "poses": len(self._poses),
            "states": counts,
            "first_fix": self._first_fix,
            "mean_ms": round(mean_ms, 3),
            "median_fit": round(float(np.median(fits[list(self._poses)])), 3) if self._poses else None,
            "metrics": scores,
        }
        facts = {"In the map": f"{describe_counts(counts)}; {mean_ms:.1f} ms more for a scan"}
        facts |= metrics.describe_unaligned(scores) if scores else {}
        fit = line_chart("Fit to the map", "scan", "share of upright points", [Series("", np.arange(len(fits)), fits)])
        positions = np.array([one.pose[:3, 3] for one in self._poses.values()])
        view = (self.localizer.map.overview(), positions) if self._poses else None
        figures = [state_chart("In the map", {"state": states}), fit, *errors]
        additions = Additions({"localization": summary}, facts, figures, view)
        return additions if self._on_earth is None else additions.joined(self._on_earth.finish(folder))

    def _scored(self) -> tuple[dict[str, float] | None, list[str]]:
        """The errors against the truth in the map, and their chart."""
        if self._truth is None or not self._poses:
            return None, []
        stamps_ns = np.array([one.stamp_ns for one in self._poses.values()])
        if not (covered := self._truth.covers(stamps_ns)).any():
            log.warning("the poses in the map are not scored: none lies within the time span of --truth-in-map")
            return None, []
        pairs = np.array([one.pose for one in self._poses.values()])[covered], self._truth.at(stamps_ns[covered])
        errors = Series("", np.array(list(self._poses))[covered], metrics.unaligned_errors(*pairs)[0])
        return metrics.evaluate_unaligned(*pairs), [
            line_chart("Error in the map, without aligning", "scan", "m", [errors])
        ]
