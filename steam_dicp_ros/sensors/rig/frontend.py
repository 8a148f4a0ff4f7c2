"""Scan to frame."""

import math

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.sensors import sampling
from steam_dicp_ros.sensors.clock.scan_time import ScanTime
from steam_dicp_ros.sensors.doppler.frontend import DopplerFrontend
from steam_dicp_ros.sensors.frame import Frame, Samples
from steam_dicp_ros.sensors.geometry.scene_scale import SceneScale
from steam_dicp_ros.sensors.geometry.up import find_up
from steam_dicp_ros.sensors.rig.unit_check import UnitCheck
from steam_dicp_ros.sensors.sampling import TIME

_UP_PERIOD_NS, _UP_SCANS = 2 * 10**9, 10  # at least, between two searches for the ground
_UP_SAMPLE, _FEWEST_RETURNS = 4000, 100  # of such a search
_TIME_SLICES = 2  # returns far apart in time are not averaged: the sensor moved in between
# The grid shifts from scan to scan, so that no voxel face stays on the road and biases what is sampled there.
_GRID_STEP = (0.8191725134, 0.6710436067, 0.5497004779)


class Frontend:
    """Its only memory is of earlier scans, never of estimates, so it can run ahead of the estimator."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._doppler, self._scale = DopplerFrontend(config), SceneScale(config)
        self._units, self._scans = UnitCheck(config), 0
        self._up = self._given_up = pose_from_mount(config.sensor_mount)[2, :3].copy()
        self._up_ns: int | None = None  # when it was last sought
        self._scans_since_up = 0

    def prepare(self, scan: Scan, time: ScanTime) -> Frame:
        config, sizes, doppler = self._config, self._scale.update(scan.coordinates), self._doppler
        returns = self._returns(scan, time.first, time.last, sizes.min_range)
        self._update_up(returns, time.stamp_ns)
        ego = doppler.velocity(returns, time, self._up) if config.use_doppler and scan.doppler is not None else None
        static = np.ones(returns.shape[1], bool) if ego is None else doppler.static(returns, ego)
        mapped = static if ego is None else doppler.mapped(returns, static)

        shift = np.array([self._scans * step % 1.0 for step in _GRID_STEP])
        self._scans += 1
        map_points = self._map_points(returns, mapped, sizes.sample_voxel, shift, time.first, time.last)
        if ego is not None:
            map_points = doppler.without_movers(map_points, ego)
        keypoints = self._keypoints(map_points, sizes.sample_voxel, shift)
        measured = None if ego is None else doppler.measure(returns, static, keypoints, time, ego)
        advice = self._units.advice(scan, ego is not None)
        frame = Frame(scan, time, map_points, keypoints, sizes.map_voxel, self._up, measured, advice)
        return frame.raised(config.elevation_offset)

    def _update_up(self, returns: Array, stamp_ns: int) -> None:
        self._scans_since_up += 1
        is_late = self._up_ns is not None and abs(stamp_ns - self._up_ns) > _UP_PERIOD_NS
        is_due = self._up_ns is None or (is_late and self._scans_since_up >= _UP_SCANS)
        if is_due and returns.shape[1] >= _FEWEST_RETURNS:
            sample = returns[:3].take(sampling.spread_indices(returns.shape[1], _UP_SAMPLE), axis=1).astype(float)
            self._up, self._up_ns, self._scans_since_up = find_up(sample, self._given_up), stamp_ns, 0

    def _keypoints(self, map_points: Samples, sample_voxel: float, shift: Array) -> Samples:
        most = self._config.max_keypoints
        crowding = min(max(math.sqrt(len(map_points) / most), 1.0), 2.0)
        voxel = self._config.keypoint_voxel_size or crowding * sample_voxel
        return Samples(sampling.spread_columns(map_points.rows, voxel, shift, most))

    def _returns(self, scan: Scan, first: float, last: float, min_range: float) -> Array:
        config = self._config
        times, doppler = (
            np.zeros(len(scan.points), np.float32) if values is None else values
            for values in (scan.time_offsets, scan.doppler)
        )
        ranges = sampling.usable_ranges(scan.coordinates, times, first, last, min_range, config.max_range)
        return sampling.thin_returns(scan.coordinates, times, doppler, ranges, config.max_returns)

    def _map_points(self, returns: Array, keep: Array, size: float, shift: Array, first: float, last: float) -> Samples:
        if self._config.average_points:
            rate = 0.9999 * _TIME_SLICES / max(last - first, 1e-6)
            return Samples(sampling.voxel_means(returns, keep, size, shift, first, rate))
        groups = sampling.group(sampling.voxel_keys(returns, returns[TIME], keep, size, shift, first, 0.0))
        picked = Samples(returns.take(sampling.pick(*groups), axis=1).astype(float))
        picked.counts[:] = 1.0
        return picked
