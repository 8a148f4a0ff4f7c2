"""Scan to frame."""

import math

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.frontend import sampling
from steam_dicp_ros.frontend.doppler_cells import CELL_COUNT, doppler_cells
from steam_dicp_ros.frontend.doppler_pattern import DopplerPattern
from steam_dicp_ros.frontend.ego_velocity import EgoVelocityTracker
from steam_dicp_ros.frontend.frame import DopplerMeasurements, Frame, Samples, ScanTime
from steam_dicp_ros.frontend.moving import may_be_static, static_means
from steam_dicp_ros.frontend.ray_origin import RayOriginCheck
from steam_dicp_ros.frontend.sampling import DOPPLER, LARGEST_DOPPLER, TIME
from steam_dicp_ros.frontend.scene_scale import SceneScale
from steam_dicp_ros.frontend.unit_check import UnitCheck
from steam_dicp_ros.numerics.rotations import pose_from_mount
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.scan import Scan

_TIME_SLICES = 2  # returns far apart in time are not averaged: the sensor moved in between
# The grid shifts from scan to scan, so that no voxel face stays on the road and biases what is sampled there.
_GRID_STEP = (0.8191725134, 0.6710436067, 0.5497004779)


class Frontend:
    """Its only memory is of earlier scans, never of estimates, so it can run ahead of the estimator."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._ego = EgoVelocityTracker(up=pose_from_mount(config.sensor_mount)[2, :3])
        self._pattern, self._scale = DopplerPattern(config.estimate_doppler_bias), SceneScale(config)
        self._units, self._origin, self._scans = UnitCheck(config), RayOriginCheck(config), 0

    def prepare(self, scan: Scan, time: ScanTime) -> Frame:
        stamp_ns, first, last = time.stamp_ns, time.first, time.last
        config, sizes = self._config, self._scale.update(scan.coordinates)
        returns = self._returns(scan, first, last, sizes.min_range)
        ego, doppler = None, None
        if config.use_doppler and scan.doppler is not None:
            ego = self._ego.update(stamp_ns, returns)
        if ego is None:
            keep = np.ones(returns.shape[1], bool)
        else:
            self._origin.update(returns, ego)
            keep = may_be_static(returns, ego, config.moving_sigmas)
            if config.dense_doppler:
                cells = doppler_cells(returns, keep, first, last)
                order = sampling.time_order(cells[TIME], static_means(cells, ego, config.moving_sigmas))
                doppler = self._pattern.measurements(sampling.take_columns(cells, order, CELL_COUNT), stamp_ns, ego)
            if not config.remove_moving_points:
                with np.errstate(invalid="ignore"):
                    keep = np.abs(returns[DOPPLER]) < LARGEST_DOPPLER

        shift = np.array([self._scans * step % 1.0 for step in _GRID_STEP])
        self._scans += 1
        map_points = self._map_points(returns, keep, sizes.sample_voxel, shift, first, last)
        if ego is not None and config.remove_moving_points:
            map_points = map_points.take(static_means(map_points.rows, ego, config.moving_sigmas))
        crowding = min(max(math.sqrt(len(map_points) / config.max_keypoints), 1.0), 2.0)
        voxel = config.keypoint_voxel_size or crowding * sizes.sample_voxel
        keypoints = map_points.in_time_order(
            sampling.one_per_voxel(map_points.vectors, voxel, shift), config.max_keypoints
        )
        if ego is not None and doppler is None:
            doppler = DopplerMeasurements(keypoints.as_directions(), np.full(len(keypoints), ego.noise**2), np.zeros(3))
        return Frame(
            *(scan, time, map_points, keypoints, doppler, ego, sizes.map_voxel),
            advice=self._units.advice(scan, ego is not None),
            ray_offset=self._origin.offset,
        )

    def _returns(self, scan: Scan, first: float, last: float, min_range: float) -> Array:
        config = self._config
        times, doppler = (
            np.zeros(len(scan.points), np.float32) if values is None else values
            for values in (scan.time_offsets, scan.doppler)
        )
        ranges = sampling.usable_ranges(scan.coordinates, times, first, last, min_range, config.max_range)
        return sampling.thin_returns(scan.coordinates, times, doppler, ranges, config.max_returns)

    def _map_points(self, returns: Array, keep: Array, size: float, shift: Array, first: float, last: float) -> Samples:
        config, points, times = self._config, returns[:3], returns[TIME]
        rate = 0.9999 * _TIME_SLICES / max(last - first, 1e-6) if config.average_points else 0.0
        groups = sampling.group(sampling.voxel_keys(points, times, keep, size, shift, first, rate))
        if config.average_points:
            return Samples(sampling.average(*groups, points, times, returns[DOPPLER]))
        picked = Samples(returns.take(sampling.pick(*groups), axis=1).astype(float))
        picked.counts[:] = 1.0
        return picked
