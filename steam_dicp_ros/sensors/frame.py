"""What the front end hands to the estimator."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.estimate import LidarState
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.sensors.sampling import (
    COUNT,
    DOPPLER,
    TIME,
    columns_during,
    moved_rows,
    raised_rows,
    take_columns,
    time_order,
)

if TYPE_CHECKING:
    from steam_dicp_ros.sensors.clock.scan_time import ScanTime
    from steam_dicp_ros.sensors.doppler.ego_velocity import EgoVelocity
    from steam_dicp_ros.sensors.doppler.frontend import DopplerScan

NOMINAL_SCAN_NS = 100_000_000
_FEWEST_KEYPOINTS = 20  # a scan with fewer, and no Doppler, is not worth a solve


class Samples:
    """Returns, or means of several returns, in the sensor's frame: a column for each."""

    def __init__(self, rows: Array) -> None:
        self.rows = rows
        self.vectors = rows[:3]  # positions, or directions for Doppler measurements
        self.times = rows[TIME]  # s after the scan's stamp
        self.doppler, self.counts = rows[DOPPLER], rows[COUNT]

    def __len__(self) -> int:
        return self.rows.shape[1]

    @classmethod
    def joined(cls, parts: list["Samples"]) -> "Samples":
        return parts[0] if len(parts) == 1 else cls(np.concatenate([part.rows for part in parts], axis=1))

    def take(self, indices: Array) -> "Samples":
        return Samples(take_columns(self.rows, indices, len(indices) + 1))

    def moved(self, pose: Array) -> "Samples":
        return Samples(moved_rows(self.rows, pose))

    def raised(self, angle: float) -> "Samples":
        return Samples(raised_rows(self.rows, angle))

    def in_time_order(self, indices: Array, limit: int) -> "Samples":
        return Samples(take_columns(self.rows, time_order(self.times, indices), limit))

    def at_most(self, limit: int) -> "Samples":
        """Evenly thinned, in the same order."""
        return self if len(self) <= limit else Samples(take_columns(self.rows, np.arange(len(self)), limit))

    def copy(self) -> "Samples":
        return Samples(self.rows.copy())

    def counting_for(self, count: float) -> "Samples":
        """A copy in which each counts for at most that many returns. Below one, a keypoint is down-weighted."""
        samples = self.copy()
        np.minimum(samples.counts, count, out=samples.counts)
        return samples

    def as_directions(self) -> "Samples":
        directions = self.copy()
        directions.vectors /= np.linalg.norm(self.vectors, axis=0)
        return directions


NO_SAMPLES = Samples(np.empty((COUNT + 1, 0)))


class ClockOffset(NamedTuple):
    """What has been added to the stamps of one of several lidars."""

    given_ns: int = 0  # by `lidar_time_offsets`, and by its times of arrival
    deviation: float = 0.0  # s, of that, if its times of arrival suggest that it is wrong
    found_ns: int = 0  # by the estimate, on top


@dataclass(eq=False)
class Frame:
    """One lidar's scan, thinned and timed. Once it has left `Odometry.prepare`, it does not change."""

    scan: Scan
    time: "ScanTime"
    map_points: Samples
    keypoints: Samples  # in time order
    voxel_size: float  # m, of the map that suits this scan
    up: Array  # the normal of the ground, in the frame of the points
    doppler: "DopplerScan | None" = None  # None if the scan has none, or it shows no velocity
    advice: str = ""  # what is wrong with its points, and the cure
    is_scan: bool = True  # False for a stretch of a gap
    # With several lidars. The estimator's state is that of one reference frame, as a rule the first lidar's.
    lidar: int = 0
    mount: Array | None = None  # T_reference_lidar, unless they are the same. Points are in the first, Doppler is not
    own: "Frame | None" = None  # the same before its points were moved by `mount`
    offset: ClockOffset = ClockOffset()
    mount_states: Array | None = None  # the estimate of its mount and clock that it was placed with
    elevation: float = 0.0  # rad, by which its beams have been raised in the lidar's own frame
    lane: Array | None = (
        None  # the direction of travel, if traffic may pass for static and the speed is known without it
    )

    # Those of `time`, which are asked for too often to be worked out each time.
    stamp_ns: int = field(init=False)
    start_ns: int = field(init=False)
    end_ns: int = field(init=False)

    def __post_init__(self) -> None:
        self.stamp_ns, self.start_ns, self.end_ns = self.time.stamp_ns, self.time.start_ns, self.time.end_ns

    @property
    def ego(self) -> "EgoVelocity | None":
        return None if self.doppler is None else self.doppler.ego

    @property
    def is_timed(self) -> bool:
        return self.time.duration > 1e-3

    @property
    def duration_ns(self) -> int:
        """That of its points, or a nominal one if they have no times."""
        return 1000 * round(self.time.duration * 1e6) if self.is_timed else NOMINAL_SCAN_NS

    @property
    def has_geometry(self) -> bool:
        return len(self.keypoints) >= _FEWEST_KEYPOINTS

    def with_offset(self, offset: ClockOffset) -> "Frame":
        """Moved in time by the change in what was found."""
        time = self.time._replace(header_ns=self.time.header_ns + offset.found_ns - self.offset.found_ns)
        return replace(self, time=time, offset=offset)

    def raised(self, angle: float) -> "Frame":
        """With every beam's elevation raised by that angle. Its points must be in the lidar's own frame."""
        if not angle:
            return self
        doppler = self.doppler and self.doppler._replace(samples=self.doppler.samples.raised(angle))
        map_points, keypoints, total = (
            self.map_points.raised(angle),
            self.keypoints.raised(angle),
            self.elevation + angle,
        )
        return replace(self, map_points=map_points, keypoints=keypoints, doppler=doppler, elevation=total)

    def without_points(self) -> "Frame":
        """For a scan that is neither to be matched nor to be mapped."""
        return replace(self, map_points=NO_SAMPLES, keypoints=NO_SAMPLES)

    def emptied(self) -> "Frame":
        """The same time, with nothing that the lidar measured."""
        return replace(self.without_points(), doppler=None)

    def gap_until(self, end_ns: int) -> "Frame":
        """A frame of no scan, for a stretch of the gap before this one."""
        time = self.time._replace(header_ns=end_ns - self.time.step_ns, first=0.0, last=0.0, dejitter_ns=0, period=0.0)
        return replace(self.emptied(), time=time, is_scan=False)

    def during(self, start_ns: int, end_ns: int) -> "Frame":
        """Only what was measured after the first time, and up to the second."""
        start, end = ((stamp_ns - self.stamp_ns) * 1e-9 + 5e-7 for stamp_ns in (start_ns, end_ns))
        if start < self.time.first and self.time.last <= end:
            return self

        doppler = self.doppler
        if doppler is not None:
            rows, chosen = columns_during(doppler.samples.rows, start, end)
            doppler = doppler._replace(samples=Samples(rows), variances=doppler.variances[chosen])
        map_points = Samples(columns_during(self.map_points.rows, start, end)[0])
        keypoints = Samples(columns_during(self.keypoints.rows, start, end)[0])
        return replace(self, map_points=map_points, keypoints=keypoints, doppler=doppler)


class Epoch(NamedTuple):
    """The scans that give one pose."""

    frame: Frame  # of the primary lidar; the pose is that at its end
    others: tuple[Frame, ...] = ()  # the scans of other lidars that join the window with it
    arrivals: tuple[LidarState, ...] = ()  # with several lidars, how each one's scans have been coming
