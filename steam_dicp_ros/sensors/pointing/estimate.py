"""One error of elevation from the fits of many pairs of scans, and whether there is any."""

import math
from collections import deque

import numpy as np

from steam_dicp_ros.sensors.pointing.pair_fit import ElevationFit

PRIOR_DEVIATION = math.radians(0.2)  # of the error of a lidar that has one
_PRIOR_ODDS = 0.5  # that it has one
_MOST_FITS = 100  # older ones are forgotten, so a wrong belief does not last
_LEAST_SCATTER = 2.0  # times a fit's own variance: neighbouring planes err alike
_MEDIAN_SQUARE = 0.455  # of a Gaussian error, in variances
_LASTING_SHARE = 0.06  # of a fit's variance is the same in all fits of a scene, and does not average out
_OUTLIER, _STEPS = 2.5, 3  # deviations, the scale of Cauchy's weight; the steps of reweighting


class ElevationEstimate:
    def __init__(self) -> None:
        self.angle, self.deviation = 0.0, PRIOR_DEVIATION  # rad. The angle is 0 unless an error is likelier than none
        self.vagueness = 1.0  # the usual variance of a fit, over the prior's
        self._fits: deque[ElevationFit] = deque(maxlen=_MOST_FITS)

    def __len__(self) -> int:
        return len(self._fits)

    def add(self, fit: ElevationFit) -> None:
        self._fits.append(fit)
        angles, variances = np.array(self._fits).T
        mean, prior = float(np.median(angles)), PRIOR_DEVIATION**2
        self.vagueness = float(np.median(variances)) / prior
        variances *= max(float(np.median((angles - mean) ** 2 / variances)) / _MEDIAN_SQUARE, _LEAST_SCATTER)
        for _ in range(_STEPS):
            weights = 1.0 / (variances + ((angles - mean) / _OUTLIER) ** 2)
            mean = float(weights @ angles / weights.sum())
        variance = float(1.0 + _LASTING_SHARE * weights @ variances) / float(weights.sum())
        gain = prior / (prior + variance)
        log_odds = math.log(_PRIOR_ODDS) + 0.5 * math.log(1.0 - gain) + 0.5 * gain * mean**2 / variance
        self.angle, self.deviation = gain * mean if log_odds > 0.0 else 0.0, math.sqrt(gain * variance)
