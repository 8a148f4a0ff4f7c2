"""What a sensor's readout does to Doppler: it comes in steps, and it wraps around at a largest value."""

import math
from logging import WARNING

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import Notices
from steam_dicp_ros.sensors.sampling import DOPPLER, LARGEST_DOPPLER, RANGE, spread_indices

_SAMPLE = 400  # returns
_FINE_STEP, _UNSEEN_STEP = 0.005, 1.0  # m/s: a finer step does not matter; assumed while all readings are equal
_SHORTEST_PERIOD = 3.0  # m/s; a shorter one would fold any traffic into the static world
_WIDTH, _DRAWS = 0.4, 60  # m/s and samples, of RANSAC
_FEWEST_GAINED = 24  # returns, which only wrapping explains


class Steps:
    """The step between readings. Noise and speed spread the readings over many steps, so the errors average out."""

    def __init__(self) -> None:
        self._smallest = math.inf

    def observe(self, doppler: Array) -> None:
        if self._smallest > _FINE_STEP:
            values = np.unique(doppler[spread_indices(len(doppler), _SAMPLE)])
            gaps = np.diff(values[np.abs(values) < LARGEST_DOPPLER])
            self._smallest = min(self._smallest, float(gaps.min(initial=math.inf)))

    @property
    def size(self) -> float:
        return _UNSEEN_STEP if math.isinf(self._smallest) else self._smallest

    @property
    def noise(self) -> float:
        return self.size / math.sqrt(12.0)

    def shared_error(self, speed: float, noise: float) -> float:
        """The part of the rounding (m/s) that no number of returns averages out. `noise` is that of one, in all."""
        dither = max((noise / self.size) ** 2 - 1.0 / 12.0, 0.0)
        return 0.5 * self.size * math.exp(-2.0 * math.pi**2 * dither) / (1.0 + (speed / self.size) ** 2)


class Wrapping:
    def __init__(self) -> None:
        self.period = 0.0  # m/s, twice the largest reading. Zero while none is known
        self.velocity = np.zeros(3)  # the sensor's, near enough to tell how often a reading has wrapped
        self._notices = Notices()

    def test(self, returns: Array) -> None:
        """Seek a period that explains most of what no velocity alone does. Rows are x, y, z, time, Doppler, range."""
        is_read = np.abs(returns[DOPPLER]) < LARGEST_DOPPLER
        sample = returns[:, np.flatnonzero(is_read)[spread_indices(int(is_read.sum()), _SAMPLE)]].astype(float)
        if sample.shape[1] < 2 * _FEWEST_GAINED:
            return
        span = 2.0 * float(np.abs(returns[DOPPLER][is_read]).max())
        directions, doppler = sample[:3] / sample[RANGE], sample[DOPPLER]
        plain = _consensus(-directions, doppler)[1]
        needed = plain + max(0.5 * (len(doppler) - plain), _FEWEST_GAINED)
        # Returns that have wrapped equally often read like static ones plus a constant, which is a multiple of it.
        fit = _consensus(np.vstack([-directions, np.ones(len(doppler))]), doppler)[0]
        errors = doppler + fit[:3] @ directions
        for period in (span, abs(fit[3]), 0.5 * abs(fit[3])):
            if period >= max(span, _SHORTEST_PERIOD) and np.sum(np.abs(_folded(errors, period)) < _WIDTH) > needed:
                self.period, self.velocity = period, fit[:3]
                message = f"Doppler wraps around at {0.5 * period:.1f} m/s. It is unwrapped, and needs no setting"
                return self._notices.once(WARNING, message, "wraps")
        if span > self.period + _WIDTH:
            self.period = 0.0

    def unwrap(self, returns: Array) -> None:
        """In place."""
        if self.period:
            returns[DOPPLER] = unwrapped(returns[:3], returns[RANGE], returns[DOPPLER], self.velocity, self.period)


def unwrapped(points: Array, ranges: Array, doppler: Array, velocity: Array, period: float) -> Array:
    """Of all that each reading may stand for, what is nearest to a static point's Doppler at that velocity."""
    with np.errstate(invalid="ignore", divide="ignore"):
        static = -(velocity.astype(points.dtype) @ points) / ranges
        return static + _folded(doppler - static, period)


def _folded(values: Array, period: float) -> Array:
    return values - period * np.rint(values / period)


def _consensus(rows: Array, values: Array) -> tuple[Array, int]:
    """The x with which x'rows explains most of the values, and their number."""
    size, ridge = len(rows), 1e-6 * np.eye(len(rows))
    drawn = np.random.default_rng(0).integers(len(values), size=(_DRAWS, size))
    samples = rows.T[drawn]
    guesses = np.linalg.solve(samples.swapaxes(1, 2) @ samples + ridge, samples.swapaxes(1, 2) @ values[drawn, None])
    fits = np.abs(guesses[..., 0] @ rows - values) < _WIDTH
    inliers = fits[fits.sum(axis=1).argmax()]
    for _ in range(2):
        best = np.linalg.solve(rows[:, inliers] @ rows[:, inliers].T + ridge, rows[:, inliers] @ values[inliers])
        inliers = np.abs(best @ rows - values) < _WIDTH
    return best, int(inliers.sum())
