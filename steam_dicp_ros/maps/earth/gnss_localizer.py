"""The pose on the earth, with no saved map."""

from collections.abc import Sequence

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.gnss import GnssFix, GnssState
from steam_dicp_ros.maps.continuity import Continuity
from steam_dicp_ros.maps.earth.geodesy import GeodeticPose, LocalFrame
from steam_dicp_ros.maps.earth.receiver import Receiver
from steam_dicp_ros.maps.earth.track import EarthTrack
from steam_dicp_ros.maps.localization.belief import Belief, MapPose
from steam_dicp_ros.settled_scan import SettledScan


class GnssLocalizer:
    """Its map frame is east, north and up. `add` belongs to one thread; all else may be used by a second."""

    def __init__(
        self, config: Config | None = None, frame: LocalFrame | None = None, keeps_fixes: bool = False
    ) -> None:
        """`config` gives the antenna, the clock and the origin. The other two are not part of the public interface."""
        self.receiver, self._keeps_fixes = Receiver(config or Config(), frame), keeps_fixes
        self.tracks = [EarthTrack(keeps_fixes)]  # one for each run of the odometry, if it `keeps_fixes`
        self._continuity, self._last_ns = Continuity(), 0

    @property
    def state(self) -> GnssState:
        return self.tracks[-1].state

    @property
    def origin(self) -> Sequence[float] | None:
        """Of the map frame: latitude, longitude (degrees) and altitude (m). None until the first fix, if not given."""
        return None if self.receiver.frame is None else self.receiver.frame.origin

    @property
    def belief(self) -> Belief | None:
        return None if self._continuity.is_doubted else self.tracks[-1].belief

    @property
    def map_from_odom(self) -> Array | None:
        """T_map_odom, or None until the fixes have shown the heading."""
        return None if (belief := self.belief) is None else belief.map_from_odom

    def add_fix(self, fix: GnssFix) -> None:
        """In the order of their stamps, and before the scan that follows each has settled."""
        self.receiver.add(fix)

    def mount_antenna(self, place: Sequence[float]) -> None:
        """In place of `gnss_antenna`, once that is known."""
        self.receiver.antenna = np.array(place, float)

    def expect_restart(self) -> None:
        """The odometry is about to start again, so its next poses have nothing to do with the earlier ones."""
        self._continuity.note_break()

    def add(self, scan: SettledScan) -> None:
        if self._last_ns and (scan.is_first or scan.stamp_ns < self._last_ns):
            self.tracks = [*self.tracks[: None if self._keeps_fixes else 0], EarthTrack(self._keeps_fixes)]
        self._last_ns = scan.stamp_ns
        self.tracks[-1].add(scan, self.receiver.sightings(scan))
        self._continuity.note_settled(scan)

    def locate(self, estimate: Estimate) -> MapPose | None:
        """The odometry's newest estimate in the map frame, or None."""
        self._continuity.note_estimate(estimate)
        return None if (belief := self.belief) is None else belief.located(estimate)

    def on_earth(self, estimate: Estimate, located: MapPose | None) -> GeodeticPose | None:
        """As a `Localizer` has it."""
        return None if located is None else self.geodetic(located)

    def geodetic(self, located: MapPose) -> GeodeticPose:
        """Of what `locate` gave."""
        assert self.receiver.frame is not None
        return self.receiver.frame.geodetic_pose(located.stamp_ns, located.pose, located.covariance)
