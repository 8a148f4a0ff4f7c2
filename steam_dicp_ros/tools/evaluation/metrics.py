"""Errors of a trajectory against ground truth at the same times. Both are arrays (N, 4, 4)."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from steam_dicp_ros.core.runtime.arrays import Array

_SEGMENT_LENGTHS = np.arange(100.0, 801.0, 100.0)
_SEGMENT_STRIDE = 10  # poses, as in KITTI's benchmark


def distances(poses: Array) -> Array:
    return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1)))


def motion_errors(estimate: Array, truth: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Metres and degrees by which the motion from each start to its end is wrong."""
    estimated, true = (np.linalg.solve(poses[starts], poses[ends]) for poses in (estimate, truth))
    return unaligned_errors(estimated, true)


def step_errors(estimate: Array, truth: Array) -> tuple[Array, Array]:
    return motion_errors(estimate, truth, np.arange(len(truth) - 1), np.arange(1, len(truth)))


def from_first_pose(estimate: Array, truth: Array) -> Array:
    """The ground truth, moved so that it starts at the estimate's first pose."""
    return estimate[0] @ np.linalg.inv(truth[0]) @ truth


def position_errors(estimate: Array, truth: Array) -> Array:
    return np.linalg.norm(estimate[:, :3, 3] - from_first_pose(estimate, truth)[:, :3, 3], axis=1)


def segment_errors(estimate: Array, truth: Array) -> tuple[Array, Array]:
    """KITTI's errors, in per cent and degrees per metre, over 100 to 800 m from every tenth pose."""
    driven = distances(truth)
    ends = np.searchsorted(driven, driven[::_SEGMENT_STRIDE, None] + _SEGMENT_LENGTHS, side="right")
    rows, columns = np.nonzero(ends < len(truth))
    if len(rows) == 0:
        return np.empty(0), np.empty(0)
    metres, degrees = motion_errors(estimate, truth, rows * _SEGMENT_STRIDE, ends[rows, columns])
    return 100.0 * metres / _SEGMENT_LENGTHS[columns], degrees / _SEGMENT_LENGTHS[columns]


def evaluate(estimate: Array, truth: Array) -> dict[str, Any]:
    """Needs two poses. Drift is None for a path under 100 m."""
    percent, degrees = segment_errors(estimate, truth)
    step_metres, step_degrees = step_errors(estimate, truth)
    return {
        "poses": len(truth),
        "length_m": float(distances(truth)[-1]),
        "segments": len(percent),
        "drift_percent": float(percent.mean()) if len(percent) else None,
        "drift_deg_per_m": float(degrees.mean()) if len(percent) else None,
        "step_m": float(step_metres.mean()),
        "step_deg": float(step_degrees.mean()),
        "ate_m": _aligned_error(estimate[:, :3, 3], truth[:, :3, 3]),
        "ate_from_start_m": float(np.sqrt(np.mean(position_errors(estimate, truth) ** 2))),
        "final_error_m": float(position_errors(estimate, truth)[-1]),
        "largest_error_m": float(position_errors(estimate, truth).max()),
        "step_rms_m": float(np.sqrt(np.mean(step_metres**2))),
    }


def describe(metrics: dict[str, Any]) -> dict[str, str]:
    """Labels and values for people."""
    drift = "none: the path is under 100 m"
    if metrics["drift_percent"] is not None:
        drift = f"{metrics['drift_percent']:.4f} %, {metrics['drift_deg_per_m']:.6f} deg/m"
    return {
        "Compared": f"{metrics['poses']} poses over {metrics['length_m']:.1f} m",
        "KITTI drift": drift,
        "Frame-to-frame error": f"{metrics['step_m']:.5f} m, {metrics['step_deg']:.4f} deg",
        "Absolute error (RMS)": f"{metrics['ate_m']:.4f} m after best fit, "
        f"{metrics['ate_from_start_m']:.4f} m from the first pose",
    }


def unaligned_errors(estimate: Array, truth: Array) -> tuple[Array, Array]:
    """Metres and degrees by which each pose is wrong, where both are in one frame."""
    wrong = np.linalg.solve(truth, estimate)
    return np.linalg.norm(wrong[:, :3, 3], axis=1), np.degrees(Rotation.from_matrix(wrong[:, :3, :3]).magnitude())


def evaluate_unaligned(estimate: Array, truth: Array) -> dict[str, float]:
    metres, degrees = unaligned_errors(estimate, truth)
    return {
        "unaligned_rms_m": float(np.sqrt(np.mean(metres**2))),
        "unaligned_median_m": float(np.median(metres)),
        "unaligned_p95_m": float(np.percentile(metres, 95)),
        "unaligned_largest_m": float(metres.max()),
        "unaligned_largest_deg": float(degrees.max()),
    }


def describe_unaligned(metrics: dict[str, Any]) -> dict[str, str]:
    median, p95, largest = (metrics[f"unaligned_{name}_m"] for name in ("median", "p95", "largest"))
    worst = f"at most {largest:.3f} m and {metrics['unaligned_largest_deg']:.2f} deg"
    return {"Error without aligning": f"{median:.3f} m median, {p95:.3f} m p95; {worst}"}


def _aligned_error(estimate: Array, truth: Array) -> float:
    """RMS distance after the best rigid fit (Kabsch)."""
    estimate, truth = estimate - estimate.mean(axis=0), truth - truth.mean(axis=0)
    left, _, right = np.linalg.svd(truth.T @ estimate)
    rotation = left @ np.diag([1.0, 1.0, np.linalg.det(left @ right)]) @ right
    return float(np.sqrt(np.mean(np.sum((estimate @ rotation.T - truth) ** 2, axis=1))))
