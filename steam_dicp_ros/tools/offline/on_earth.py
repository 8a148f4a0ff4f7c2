"""A run's poses on the earth."""

from collections import Counter
from pathlib import Path

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.gnss import GnssFix
from steam_dicp_ros.io.geodetic_file import GEODETIC_HEADER, geodetic_line
from steam_dicp_ros.io.result_names import GEODETIC
from steam_dicp_ros.maps.earth import regimes
from steam_dicp_ros.maps.earth.geodesy import GeodeticPose
from steam_dicp_ros.maps.earth.gnss_localizer import GnssLocalizer
from steam_dicp_ros.tools.offline.companion import Additions, Companion, Standing
from steam_dicp_ros.tools.report.charts import state_chart
from steam_dicp_ros.tools.report.fix_charts import fix_charts
from steam_dicp_ros.tools.report.page import describe_counts
from steam_dicp_ros.tracking.output.stretch import Stretch

_NOT_ON_EARTH = "there is no pose on the earth: no fix was usable, or the drive was too short to show its heading"


class GeodeticRows:
    """Line by line, so that an interrupted run keeps them."""

    def __init__(self, folder: Path) -> None:
        self.poses: list[GeodeticPose] = []
        self.pending: GeodeticPose | None = None
        self._file, self._has_begun = folder / GEODETIC, False

    def write(self) -> None:
        with self._file.open("a") as file:
            file.write(GEODETIC_HEADER * (not self._has_begun) + (geodetic_line(self.pending) if self.pending else ""))
        self.poses += [self.pending] if self.pending else []
        self._has_begun = True


class OnEarth(Companion):
    """From the odometry and the fixes alone."""

    def __init__(self, gnss: GnssLocalizer, folder: Path) -> None:
        self.rows, self._gnss, self._states = GeodeticRows(folder), gnss, list[str]()

    def add_fix(self, fix: GnssFix) -> None:
        self._gnss.add_fix(fix)

    def add_stretch(self, stretch: Stretch) -> None:
        self._gnss.add(stretch.scan())

    def locate(self, estimate: Estimate) -> Standing:
        self.rows.pending = self._gnss.on_earth(estimate, self._gnss.locate(estimate))
        self._states.append(self._gnss.state.value)
        return Standing(gnss=self._states[-1])

    def add_estimate(self, estimate: Estimate) -> None:
        self.rows.write()

    def finish(self, folder: Path) -> Additions:
        fixes = [
            (one.position, regimes.is_believed(verdict.shares))
            for track in self._gnss.tracks
            for one, verdict in track.fixes
        ]
        positions = np.reshape([one[0] for one in fixes], (-1, 3))
        is_believed = np.array([one[1] for one in fixes], bool)
        if not self.rows.poses:
            log.warning(_NOT_ON_EARTH)
        return gnss_additions(self._gnss, self._states, self.rows.poses, positions, is_believed)


def gnss_additions(
    gnss: GnssLocalizer, states: list[str], poses: list[GeodeticPose], fixes: Array, is_believed: Array
) -> Additions:
    """`fixes` are east, north and up."""
    counts, doubted, frame = dict(Counter(states)), int((~is_believed).sum()), gnss.receiver.frame
    summary = {
        "origin": gnss.origin,
        "states": counts,
        "fixes": len(fixes),
        "doubted_fixes": doubted,
        "poses": len(poses),
    }
    facts = {"GNSS": f"{describe_counts(counts)}; {doubted} of {len(fixes)} fixes were not believed"}
    figures = [state_chart("GNSS", {"state": states})]
    if not poses or frame is None:
        return Additions({"gnss": summary}, facts, figures)
    path = np.array([frame.position_of(one.latitude, one.longitude, frame.origin[2]) for one in poses])
    deviations = np.sqrt([one.covariance[:2, :2].trace() for one in poses])
    start = f"{poses[0].latitude:.6f}, {poses[0].longitude:.6f}"
    facts["On the earth"] = f"from {start}, with a horizontal deviation of {np.median(deviations):.2f} m as the median"
    return Additions({"gnss": summary}, facts, [*fix_charts(path, deviations, fixes, is_believed), *figures])
