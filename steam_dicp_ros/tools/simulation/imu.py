"""A cheap IMU at the lidar, with its axes. The errors' sizes are assumed, after the data sheets of such parts."""

import numpy as np

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.tools.simulation.road import Motion

RATE = 100  # Hz
_FILTER_TAPS = np.array([0.0005, 0.003, 0.0055])  # s before its stamp, over which a sample is averaged
_STEP = 1e-3  # s, for the acceleration by differences
# For the gyroscope (rad/s), then the accelerometer (m/s^2).
_BIAS, _WARMING, _NOISE, _RESOLUTION = np.repeat(
    [[0.01, 0.04], [3e-4, 0.01], [0.0015, 0.04], [2.7e-4, 1.2e-3]], 3, axis=1
)
_WARMING_TIME, _SCALE_ERROR, _MISALIGNMENT = 200.0, 0.004, 0.004  # s, a share, rad


def imu_readings(motion: Motion, seed: int, second: int) -> tuple[Array, Array]:
    """The times (s) and the readings (N, 6) of one whole second."""
    unit, noise = np.random.default_rng([seed, 6]), np.random.default_rng([seed, 7, second % 2**32])
    turn = pose_from_mount((0.0, 0.0, 0.0, *unit.normal(0.0, _MISALIGNMENT, 3)))[:3, :3]
    times = second + (np.arange(RATE) + 0.3) / RATE
    true = np.mean([_true_readings(motion, times - tap) for tap in _FILTER_TAPS], axis=0)
    readings = (true.reshape(-1, 3) @ turn).reshape(-1, 6) * unit.normal(1.0, _SCALE_ERROR, 6) + unit.normal(0.0, _BIAS)
    readings += np.outer(-np.expm1(-times / _WARMING_TIME), unit.normal(0.0, _WARMING))
    return times, _RESOLUTION * np.round((readings + noise.normal(0.0, _NOISE, readings.shape)) / _RESOLUTION)


def _true_readings(motion: Motion, times: Array) -> Array:
    before, now, after = (motion.poses(times + step) for step in (-_STEP, 0.0, _STEP))
    acceleration = (before - 2.0 * now + after)[:, :3, 3] / _STEP**2 + (0.0, 0.0, 9.81)
    return np.hstack([motion.twists(times)[:, 3:], np.einsum("nji,nj->ni", now[:, :3, :3], acceleration)])
