"""A later drive in a saved map: a `Localizer` finds it there, while a `Mapper` makes its submaps."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.gnss import GnssFix
from steam_dicp_ros.maps.atlas import Atlas
from steam_dicp_ros.maps.extension.joint_graph import JointGraph
from steam_dicp_ros.maps.extension.revision import Revision
from steam_dicp_ros.maps.localization.belief import Belief
from steam_dicp_ros.maps.localization.localizer import Localizer
from steam_dicp_ros.maps.mapper import ClosedMap, Extension, Mapper
from steam_dicp_ros.settled_scan import SettledScan

_NOTICEABLE = 0.02  # m


class Extender:
    """It is used as a `Mapper` is. The saved map is only read."""

    def __init__(self, path: Path | str, search_whole_map: bool = True, config: Config | None = None) -> None:
        """As for a `Localizer`. Give a guess to its `localizer`."""
        self.localizer = Localizer(path, search_whole_map)
        placement = self.localizer.map.graph.placement
        if placement is None and config is not None and config.use_gnss:
            log.warning("the map was made without GNSS and keeps its frame, so the fixes are not used")
        self.mapper = Mapper() if placement is None else Mapper(config, placement.frame())
        self.gnss = self.localizer.gnss = self.mapper.gnss
        self._found: dict[int, Belief] = {}  # where the localiser had each of the drive's submaps
        self._start = np.eye(4)  # of the newest submap, by the odometry

    @property
    def counts(self) -> tuple[int, int, int]:
        """Of the drive's own scans, submaps and loops."""
        return self.mapper.counts

    @property
    def map_from_odom(self) -> Array | None:
        """T_map_odom, by the map or else by the fixes. None while neither shows it."""
        by_map = self.localizer.map_from_odom
        return self.gnss.map_from_odom if by_map is None and self.gnss is not None else by_map

    @property
    def likeliest_map_from_odom(self) -> Array:
        """Somewhere to show the scan."""
        return self.localizer.likeliest_map_from_odom if (known := self.map_from_odom) is None else known

    @property
    def is_placed(self) -> bool:
        """Whether any part of the drive has been found in the map, or placed by fixes."""
        return bool(self._found) or (self.gnss is not None and any(track.belief for track in self.gnss.tracks))

    def add_fix(self, fix: GnssFix) -> None:
        self.mapper.add_fix(fix)

    def add(self, scan: SettledScan) -> None:
        before = self.mapper.begun_submaps
        self.mapper.add(scan)
        self.localizer.follow(scan)
        self._start = scan.pose if self.mapper.begun_submaps > before else self._start
        if (belief := self.localizer.matched) is not None:
            self._found[self.mapper.begun_submaps - 1] = belief.at(self._start)

    def preview(self) -> Atlas | None:
        """The drive's own finished submaps in the map. None while there is none, or their place is not known."""
        own, to_map = self.mapper.preview(), self.map_from_odom
        if own is None or to_map is None:
            return None
        return Atlas(own.submaps, to_map @ np.linalg.inv(self.mapper.map_from_odom) @ own.poses, own.places)

    def close_loops(self) -> ClosedMap:
        """The whole new map, with this drive's poses. Raises `InputError` if the drive's place is not known."""
        saved, own = self.localizer.map, self.mapper.close_loops()
        joint = JointGraph(saved, own, self._found)
        revision = Revision(joint.old, joint.new, joint.is_sure, joint.is_mapped)
        added = np.flatnonzero(joint.is_placed & ~joint.is_mapped).tolist()
        atlas = revision.atlas_with(added)
        left_out = len(joint.is_sure) - len({*added, *np.flatnonzero(joint.is_sure).tolist()})
        moved = float(np.linalg.norm((joint.old.poses - saved.atlas.poses)[:, :3, 3], axis=1).max())
        extension = Extension(len(added), len(revision.revised), left_out, revision.come, revision.gone, moved)
        return replace(
            own,
            poses=self.mapper.scan_poses(joint.new.poses),
            loose_pieces=joint.loose_pieces,
            atlas=atlas,
            graph=joint.graph_with(added),
            warnings=self.mapper.warnings(0) + _warnings_of(extension, joint),
            extension=extension,
        )


def describe_extension(extension: Extension) -> str:
    return (
        f"{extension.added} submaps added, {extension.revised} revised; "
        f"{extension.points_come:,} points have come and {extension.points_gone:,} have gone"
        + f"; {extension.left_out} of the drive's submaps were not sure enough of their place"
        * bool(extension.left_out)
    )


def _warnings_of(extension: Extension, joint: JointGraph) -> list[str]:
    warnings = []
    if extension.moved_m > _NOTICEABLE:
        warnings.append(
            f"the drive joins parts of the map that had drifted apart, which moves earlier places by up to "
            f"{extension.moved_m:.2f} m. Check the goals and lanes that were drawn on them."
        )
    if joint.refused:
        warnings.append(
            f"{joint.refused} submap(s) were found where the rest of the drive rules out, and were not put there."
        )
    if joint.loose_pieces:
        warnings.append(
            f"{joint.loose_pieces} piece(s) of the drive are left out: a lost track parts them from the rest, and they "
            "were not found in the map. Their poses in the trajectory may be shifted or turned."
        )
    return warnings
