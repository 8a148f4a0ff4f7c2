"""A further lidar's clock offset, roughly: the one at which its Doppler shows the speeds of the trajectory.

A speed does not depend on how the lidar is turned, so this needs no mount. It needs the speed to change.
"""

import math
from collections import deque

import numpy as np

from steam_dicp_ros.core.numerics.rotations import cross_matrix
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.sensors.evidence import DECISIVE
from steam_dicp_ros.sensors.frame import Frame

_OFFSETS = np.linspace(-1.05, 1.05, 106)  # s
_SCANS, _FEWEST_SCANS = 50, 8  # that are compared
_TEST_PERIOD, _LATER_PERIOD = 5, 15  # scans between two tests, until that many have come, and after
_LEAST_NOISE, _BIAS, _SCALE = 0.05, 0.06, 0.003  # of a speed: m/s in one scan, m/s in all, and a share
_SCANS_PER_ERROR = 3.0  # successive errors are alike
_FINE = 0.03  # s: what is left to the planes


class ClockSearch:
    def __init__(self) -> None:
        self._origin_ns: int | None = None
        self._seen: deque[tuple[float, float]] = deque(maxlen=_SCANS)  # its times, without what was found, and speeds
        self._expected: deque[tuple[float, float]] = deque(maxlen=2 * _SCANS)
        self._scans = 0

    def update(self, frame: Frame, curves: list[Curve]) -> tuple[float, float] | None:
        """The offset that should have been found and its deviation, if the frame's is clearly wrong."""
        assert frame.ego is not None and frame.mount is not None
        self._origin_ns = frame.stamp_ns if self._origin_ns is None else self._origin_ns
        for curve in curves:
            time = 0.5e-9 * (curve.timeline.start_ns + curve.timeline.end_ns - 2 * self._origin_ns)
            if not self._expected or time > self._expected[-1][0]:
                twist = curve.mean_twist()
                self._expected.append((time, math.hypot(*twist[:3] + twist[3:] @ cross_matrix(frame.mount[:3, 3]))))
        time = 1e-9 * (frame.stamp_ns - frame.offset.found_ns - self._origin_ns) + frame.ego.time
        self._seen.append((time, math.hypot(*frame.ego.velocity)))
        self._scans += 1
        period = _TEST_PERIOD if self._scans < _SCANS else _LATER_PERIOD
        return None if self._scans % period else self._test(1e-9 * frame.offset.found_ns)

    def _test(self, found: float) -> tuple[float, float] | None:
        (times, speeds), (known_times, known) = np.array(self._seen).T, np.array(self._expected).T
        offsets = np.append(_OFFSETS, found)
        errors = speeds - np.interp(times + offsets[:, None], known_times, known, np.nan, np.nan)
        covered = np.isfinite(errors) & np.isfinite(errors[-1])
        enough = covered.sum(axis=1) >= max(_FEWEST_SCANS, covered[-1].sum() // 2)
        if not enough[-1]:
            return None
        offsets, errors, covered = offsets[enough], errors[enough], covered[enough]
        bias = math.hypot(_BIAS, _SCALE * float(speeds.mean()))
        gains = _misfits(errors[-1], covered, bias) - _misfits(errors, covered, bias)
        likelihoods = np.exp(0.5 * (gains - gains.max()))
        mean = float(np.average(offsets, weights=likelihoods))
        deviation = math.sqrt(np.average((offsets - mean) ** 2, weights=likelihoods) + _FINE**2)
        return (mean, deviation) if 0.5 * gains.max() > DECISIVE and abs(mean - found) > 2.0 * deviation else None


def _misfits(errors: Array, covered: Array, bias: float) -> Array:
    """Minus twice the log-likelihood, for noise of unknown size and a common bias of that deviation."""
    counts, errors = covered.sum(axis=1), np.where(covered, errors, 0.0)
    means = errors.sum(axis=1) / counts
    variances = (
        (covered * np.abs(errors - means[:, None])).sum(axis=1) / counts
    ) ** 2 + _LEAST_NOISE**2  # not moved by a stray
    return counts / _SCANS_PER_ERROR * np.log(variances) + means**2 / (bias**2 + variances * _SCANS_PER_ERROR / counts)
