"""What the front end hands to the estimator."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.estimate import LidarState
from steam_dicp_ros.frontend.ego_velocity import EgoVelocity
from steam_dicp_ros.frontend.sampling import COUNT, DOPPLER, TIME, moved_rows, take_columns, time_order
from steam_dicp_ros.inertial.stream_check import ScanImu
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.scan import Scan

_FEWEST_KEYPOINTS = 20  # a scan with fewer, and no Doppler, is not worth a solve
_GAP_PERIODS, _GAP_DURATIONS, _LONGEST_INTERVAL = 3.0, 1.5, 5.0  # the last in s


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

    def in_time_order(self, indices: Array, limit: int) -> "Samples":
        return Samples(take_columns(self.rows, time_order(self.times, indices), limit))

    def at_most(self, limit: int) -> "Samples":
        """Evenly thinned, in the same order."""
        return self if len(self) <= limit else Samples(take_columns(self.rows, np.arange(len(self)), limit))

    def copy(self) -> "Samples":
        return Samples(self.rows.copy())

    def as_directions(self) -> "Samples":
        directions = self.copy()
        directions.vectors /= np.linalg.norm(self.vectors, axis=0)
        return directions


class DopplerMeasurements(NamedTuple):
    samples: Samples  # directions, in time order
    variances: Array  # (m/s)^2
    jitter: Array  # (3,), the variance of a false velocity that all of them share, and that lasts for one scan


class ScanTime(NamedTuple):
    """When a scan was measured. The estimator's time is the header's, without its clock's steps and jitter."""

    header_ns: int  # the stamp as given
    first: float  # the first and the last point time, s after the stamp
    last: float
    step_ns: int = 0  # added to take out the steps of the clock, for all sensors on it
    dejitter_ns: int = 0  # added to take out the jitter of this stamp
    period: float = 0.0  # s, usual between this lidar's scans

    @property
    def stamp_ns(self) -> int:
        """In the estimator's time, as are `start_ns` and `end_ns`."""
        return self.header_ns + self.step_ns + self.dejitter_ns

    @property
    def start_ns(self) -> int:
        return self.stamp_ns + 1000 * round(self.first * 1e6)

    @property
    def end_ns(self) -> int:
        """The time of the scan's pose, to the microsecond, so that float32 rounding of offsets does not show."""
        return self.stamp_ns + 1000 * round(self.last * 1e6)

    @property
    def header_end_ns(self) -> int:
        """The stamp of the scan's pose."""
        return self.end_ns - self.step_ns - self.dejitter_ns

    @property
    def duration(self) -> float:
        return self.last - self.first

    def longest_interval(self, max_gap: float) -> float:
        """Since the scan before, that is no gap. A slow stream of keyframes, or a long scan, makes none by itself."""
        return max(max_gap, min(_GAP_PERIODS * self.period, _LONGEST_INTERVAL), _GAP_DURATIONS * self.duration)


@dataclass(eq=False)
class Frame:
    """Once it has left `Odometry.prepare`, it does not change."""

    scan: Scan
    time: ScanTime
    map_points: Samples
    keypoints: Samples  # in time order
    doppler: DopplerMeasurements | None
    ego: EgoVelocity | None
    voxel_size: float  # m, of the map that suits this scan
    doubt: str = ""  # why its stamp is not believed yet
    held: tuple["Frame", ...] = ()  # scans before it that get their pose only now, such as one whose stamp was in doubt
    abandoned: str = ""  # why the scan before was given up
    restarts: int = 0  # how often time has gone back before it
    advice: str = ""  # what is wrong with its points, and the cure
    ray_offset: Array | None = None  # where Doppler shows its rays to start, if not at its origin
    seconds_spent: float = 0.0
    imu: ScanImu | None = None
    # With several lidars. The estimator's state is that of one reference frame, as a rule the first lidar's.
    lidar: int = 0
    mount: Array | None = None  # T_reference_lidar, unless they are the same. Points are in the first, Doppler is not
    own: "Frame | None" = None  # the same before its points were moved by `mount`
    others: tuple["Frame", ...] = ()  # the scans of other lidars that join the window with it
    arrivals: tuple[LidarState, ...] = ()  # how each lidar's scans have been coming

    @property
    def stamp_ns(self) -> int:
        return self.time.stamp_ns

    @property
    def end_ns(self) -> int:
        return self.time.end_ns

    @property
    def start_ns(self) -> int:
        return self.time.start_ns

    @property
    def is_timed(self) -> bool:
        return self.time.duration > 1e-3

    @property
    def has_geometry(self) -> bool:
        return len(self.keypoints) >= _FEWEST_KEYPOINTS

    def during(self, start_ns: int, end_ns: int) -> "Frame":
        """Only what was measured after the first time, and up to the second."""
        start, end = ((stamp_ns - self.stamp_ns) * 1e-9 + 5e-7 for stamp_ns in (start_ns, end_ns))
        if start < self.time.first and self.time.last <= end:
            return self

        def inside(samples: Samples) -> Array:
            return np.flatnonzero((samples.times > start) & (samples.times <= end))

        doppler = self.doppler
        if doppler is not None:
            chosen = inside(doppler.samples)
            doppler = DopplerMeasurements(doppler.samples.take(chosen), doppler.variances[chosen], doppler.jitter)
        map_points, keypoints = (samples.take(inside(samples)) for samples in (self.map_points, self.keypoints))
        return replace(self, map_points=map_points, keypoints=keypoints, doppler=doppler)
