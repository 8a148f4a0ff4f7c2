"""Scan to frame."""

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.frontend.doppler_cells import doppler_cells
from steam_dicp_ros.frontend.ego_velocity import EgoVelocityTracker
from steam_dicp_ros.frontend.frame import Frame, Samples
from steam_dicp_ros.frontend.moving import own_speeds, speed_threshold
from steam_dicp_ros.frontend.sampling import average, group, one_per_voxel, pick, usable_ranges, voxel_keys
from steam_dicp_ros.geometry.rotations import pose_from_mount
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.workers import Workers

_TIME_SLICES = 2  # returns far apart in time are not averaged: the sensor moved in between
# The grid shifts from scan to scan, so that no voxel face stays on the road and biases what is sampled there.
_GRID_STEP = np.array([0.8191725134, 0.6710436067, 0.5497004779])


class Frontend:
    """Its only memory is of earlier scans, never of estimates, so it can run ahead of the estimator."""

    def __init__(self, config: Config, workers: Workers) -> None:
        self._config, self._workers = config, workers
        self._ego = EgoVelocityTracker(up=pose_from_mount(config.sensor_mount)[2, :3])
        self._scans = 0

    def prepare(self, scan: Scan, first: float, last: float) -> Frame:
        """The frame of a scan whose time span is `first` to `last`."""
        config, points = self._config, scan.coordinates
        zeros = np.zeros(len(scan.points), np.float32)
        times = zeros if scan.time_offsets is None else scan.time_offsets
        doppler = zeros if scan.doppler is None else scan.doppler
        ranges = usable_ranges(points, times, first, last, config.min_range, config.max_range)
        keep = static = ranges > 0.0

        ego = None
        if config.use_doppler and scan.doppler is not None:
            ego = self._ego.update(scan.stamp_ns, points, times, doppler, ranges)
        if ego is not None:
            with np.errstate(invalid="ignore"):
                static = own_speeds(points, times, doppler, ranges, ego) <= speed_threshold(ego, config.moving_sigmas)
            keep = static if config.remove_moving_points else keep & (np.abs(doppler) < 1e3)
        shift = self._scans * _GRID_STEP % 1.0
        self._scans += 1

        def sample() -> tuple[Samples, Samples]:
            map_points = self._thin(points, times, doppler, keep, shift, first, last)
            chosen = one_per_voxel(map_points.vectors, config.keypoint_voxel_size, shift)
            return map_points, map_points.take_in_time_order(chosen).at_most(config.max_keypoints)

        def pool_doppler() -> Samples | None:
            if ego is None or not config.dense_doppler:
                return None
            cells = Samples.from_rows(doppler_cells(points, times, doppler, ranges, static, first, last))
            return cells.take_in_time_order(np.arange(len(cells.times)))

        (map_points, keypoints), measurements = self._workers.run(sample, pool_doppler)
        if ego is not None and measurements is None:
            measurements = keypoints.as_directions()
        return Frame(scan, first, last, map_points, keypoints, measurements, ego)

    def _thin(
        self, points: Array, times: Array, doppler: Array, keep: Array, shift: Array, first: float, last: float
    ) -> Samples:
        averaging = self._config.average_points
        rate = 0.9999 * _TIME_SLICES / max(last - first, 1e-6) if averaging else 0.0
        groups = group(voxel_keys(points, times, keep, self._config.sample_voxel_size, shift, first, rate))
        if averaging:
            return Samples.from_rows(average(*groups, points, times, doppler))
        chosen = pick(*groups)
        return Samples.from_rows(
            np.vstack([points[:, chosen], times[chosen], doppler[chosen], np.ones(len(chosen))]).copy()
        )
