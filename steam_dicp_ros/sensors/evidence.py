"""Weighing the evidence for rival hypotheses, for every check of a sensor.

This is a sequential probability ratio test. A check supplies only log-likelihoods. A hypothesis becomes the verdict
once it leads all others by `DECISIVE`. None falls further behind than that, so however long a verdict has stood,
twice that much evidence overturns it.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array

DECISIVE = 7.0  # a log-likelihood ratio: odds of a thousand to one


def log_likelihood_ratio(count: Array | int, better: Array | float, worse: Array | float) -> Array:
    """Compare two models by their mean square errors on `count` measurements, with Gaussian noise of unknown size."""
    return 0.5 * count * np.log(np.divide(worse, better))


class Evidence:
    def __init__(self, hypotheses: Iterable[str], verdict: str | None = None) -> None:
        """The hypotheses start as equals, unless one is presumed as the `verdict`."""
        self.verdict = verdict
        self._scores = {one: self._resting_score(one) for one in hypotheses}  # the leader has 0

    def add(self, log_likelihoods: Mapping[str, float]) -> str | None:
        """Count a new observation. Hypotheses that are not named get 0. Returns the decisive one, if there is one."""
        scores = {one: score + log_likelihoods.get(one, 0.0) for one, score in self._scores.items()}
        leader = max(scores, key=scores.__getitem__)
        self._scores = {one: max(score - scores[leader], -DECISIVE) for one, score in scores.items()}
        if self.log_odds(leader) < DECISIVE - 1e-9:
            return None
        self.verdict = leader
        return leader

    def restate(self, log_likelihoods: Mapping[str, float]) -> str | None:
        """Like `add`, for a test that has used the earlier observations again, which must not count twice."""
        self._scores = dict.fromkeys(self._scores, 0.0)
        return self.add(log_likelihoods)

    def fade(self) -> None:
        """Halve the evidence that has not led to a verdict. After tests that show nothing, it was likely chance."""
        self._scores = {one: 0.5 * (score + self._resting_score(one)) for one, score in self._scores.items()}

    def log_odds(self, hypothesis: str) -> float:
        """How far the hypothesis leads its best rival. It is negative for one that trails."""
        return self._scores[hypothesis] - max(score for one, score in self._scores.items() if one != hypothesis)

    def _resting_score(self, hypothesis: str) -> float:
        return 0.0 if self.verdict in (None, hypothesis) else -DECISIVE
