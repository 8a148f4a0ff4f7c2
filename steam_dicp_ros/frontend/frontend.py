"""Scan to frame."""

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.frontend import sampling
from steam_dicp_ros.frontend.doppler_cells import doppler_cells
from steam_dicp_ros.frontend.ego_velocity import EgoVelocityTracker
from steam_dicp_ros.frontend.frame import Frame, Samples
from steam_dicp_ros.frontend.moving import own_speeds, speed_threshold
from steam_dicp_ros.geometry.rotations import pose_from_mount
from steam_dicp_ros.scan import Scan

_TIME_SLICES = 2  # returns far apart in time are not averaged: the sensor moved in between
# The grid shifts from scan to scan, so that no voxel face stays on the road and biases what is sampled there.
_GRID_STEP = np.array([0.8191725134, 0.6710436067, 0.5497004779])


class Frontend:
    """Its only memory is of earlier scans, never of estimates, so it can run ahead of the estimator."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._ego = EgoVelocityTracker(up=pose_from_mount(config.sensor_mount)[2, :3])
        self._scans = 0

    def prepare(self, scan: Scan, first: float, last: float) -> Frame:
        """The frame of a scan whose time span is `first` to `last`."""
        config, returns = self._config, self._returns(scan, first, last)
        points, (times, doppler, ranges) = returns[:3], returns[3:]
        keep, ego, measurements = np.ones(len(times), bool), None, None
        if config.use_doppler and scan.doppler is not None:
            ego = self._ego.update(scan.stamp_ns, returns)
        if ego is not None:
            with np.errstate(invalid="ignore"):
                static = own_speeds(points, times, doppler, ranges, ego) <= speed_threshold(ego, config.moving_sigmas)
                keep = static if config.remove_moving_points else np.abs(doppler) < 1e3
            if config.dense_doppler:
                cells = Samples(doppler_cells(points, times, doppler, ranges, static, first, last))
                measurements = cells.in_time_order(np.arange(len(cells)), len(cells))

        shift = self._scans * _GRID_STEP % 1.0
        self._scans += 1
        map_points = self._map_points(returns, keep, shift, first, last)
        chosen = sampling.one_per_voxel(map_points.vectors, config.keypoint_voxel_size, shift)
        keypoints = map_points.in_time_order(chosen, config.max_keypoints)
        if ego is not None and measurements is None:
            measurements = keypoints.as_directions()
        return Frame(scan, first, last, map_points, keypoints, measurements, ego)

    def _returns(self, scan: Scan, first: float, last: float) -> Array:
        config = self._config
        times, doppler = (
            np.zeros(len(scan.points), np.float32) if values is None else values
            for values in (scan.time_offsets, scan.doppler)
        )
        ranges = sampling.usable_ranges(scan.coordinates, times, first, last, config.min_range, config.max_range)
        return sampling.thin_returns(scan.coordinates, times, doppler, ranges, config.max_returns)

    def _map_points(self, returns: Array, keep: Array, shift: Array, first: float, last: float) -> Samples:
        config, points, times = self._config, returns[:3], returns[3]
        rate = 0.9999 * _TIME_SLICES / max(last - first, 1e-6) if config.average_points else 0.0
        groups = sampling.group(sampling.voxel_keys(points, times, keep, config.sample_voxel_size, shift, first, rate))
        if config.average_points:
            return Samples(sampling.average(*groups, points, times, returns[4]))
        picked = Samples(returns.take(sampling.pick(*groups), axis=1).astype(float))
        picked.counts[:] = 1.0
        return picked
