"""What the front end hands to the estimator."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.frontend.ego_velocity import EgoVelocity
from steam_dicp_ros.scan import Scan


class Samples(NamedTuple):
    """Returns, or means of `counts` returns, in the sensor's frame."""

    vectors: Array  # (3, N): positions, or directions for Doppler measurements
    times: Array  # s after the scan's stamp
    doppler: Array
    counts: Array

    @classmethod
    def from_rows(cls, rows: Array) -> "Samples":
        return cls(rows[:3], rows[3], rows[4], rows[5])

    def take(self, indices: Array) -> "Samples":
        return Samples(*(values.take(indices, axis=-1) for values in self))

    def take_in_time_order(self, indices: Array) -> "Samples":
        return self.take(indices[np.argsort(self.times[indices], kind="quicksort")])

    def at_most(self, limit: int) -> "Samples":
        """Evenly thinned, in the same order."""
        count = len(self.times)
        return self if count <= limit else self.take(np.arange(limit) * count // limit)

    def as_directions(self) -> "Samples":
        return self._replace(vectors=self.vectors / np.linalg.norm(self.vectors, axis=0))


@dataclass(frozen=True, eq=False)
class Frame:
    scan: Scan
    first: float  # the scan's time span, s after its stamp
    last: float
    map_points: Samples
    keypoints: Samples  # in time order
    doppler: Samples | None  # in time order
    ego: EgoVelocity | None
    seconds_spent: float = 0.0

    @property
    def end_ns(self) -> int:
        """The time of the scan's pose, to the microsecond, so that float32 rounding of offsets does not show."""
        return self.scan.stamp_ns + 1000 * round(self.last * 1e6)

    @property
    def duration(self) -> float:
        return self.last - self.first
