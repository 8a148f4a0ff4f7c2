"""The sliding window, solved by Gauss-Newton.

Its Hessian is block-tridiagonal, so it is eliminated from the oldest scan to the newest. Each scan keeps its
eliminated equations and hands a marginal to the next. A step on the newest scan therefore solves the whole
window, and the marginal of a scan that leaves is exactly its marginalisation.
"""

import math
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np

from steam_dicp_ros.core.numerics.elimination import leading_covariance
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.solver.marginal import Marginal, Transition
from steam_dicp_ros.core.solver.segment import Segment
from steam_dicp_ros.core.solver.steps import carry_back, pass_on, solve
from steam_dicp_ros.core.trajectory.knots import Knots
from steam_dicp_ros.core.trajectory.motions import Motions

SegmentType = TypeVar("SegmentType", bound=Segment)


class SolveError(ArithmeticError):
    """The normal equations have no finite solution."""


@dataclass(eq=False)
class _Eliminated:
    knots: Knots  # where the scan was linearised
    system: Array
    marginal: Marginal
    moved: float = 0.0  # m, since then


class Attempt(NamedTuple):
    """The newest scan as it has been solved so far."""

    segment: Segment
    transition: Transition | None
    eliminated: _Eliminated
    bias: Array
    solved: Array


class Window(Generic[SegmentType]):
    def __init__(self, prior: Marginal, relinearize_threshold: float) -> None:
        self.segments: list[SegmentType] = []
        self.bias = prior.bias
        self._prior, self._threshold = prior, relinearize_threshold
        self._eliminated: list[_Eliminated] = []
        self._transitions: dict[Segment, Transition] = {}
        self._solved = np.empty((0, 1))

    def push(self, segment: SegmentType, transition: Transition | None = None) -> None:
        """Add the newest scan. Older ones that have moved since they were linearised are eliminated again."""
        moved = False
        for index, older in enumerate(self.segments):
            moved = moved or self._eliminated[index].moved >= self._threshold
            if moved:
                self._eliminated[index] = self._eliminate(older, self._prior_of(index), 0.0)
        self.segments.append(segment)
        self._bias_before = self.bias
        if transition is not None:
            self._transitions[segment] = transition
        self._newest_prior = self._prior_of(len(self.segments) - 1)

    def pop(self) -> None:
        """Take the newest scan back, with all that it did. Only before `smooth`."""
        self._transitions.pop(self.segments.pop(), None)
        del self._eliminated[len(self.segments) :]
        self.bias = self._bias_before

    def attempt(self) -> Attempt:
        newest = self.segments[-1]
        return Attempt(newest, self._transitions.get(newest), self._eliminated[-1], self.bias, self._solved)

    def return_to(self, attempt: Attempt) -> None:
        """Put it back in place of a later attempt at the same scan."""
        self.pop()
        self.push(cast(SegmentType, attempt.segment), attempt.transition)
        self._eliminated.append(attempt.eliminated)
        self.bias, self._solved = attempt.bias, attempt.solved

    def mark_changed(self, index: int) -> None:
        """The scan at `index` has new factors, so the next `push` is to eliminate it again."""
        self._eliminated[index].moved = math.inf

    def change_gauge(self, index: int, gauge: Motions) -> None:
        """Of the transition to the segment at `index`. It takes effect with a `step` that reaches back that far."""
        if (transition := self._transitions.get(self.segments[index])) is not None:
            self._transitions[self.segments[index]] = transition._replace(gauge=gauge)

    def step(self, prediction_sigma: float = 0.0, oldest: int = -1) -> float:
        """One Gauss-Newton step. Moves the newest scan and the bias, and says how far the scan moved (m).

        The scans from the index `oldest` on are linearised again and moved too, since they have new factors.
        """
        newest, changed = self.segments[-1], range(oldest % len(self.segments), len(self.segments) - 1)
        for index in changed:
            self._eliminated[index] = self._eliminate(self.segments[index], self._prior_of(index), prediction_sigma)
        if changed:
            self._newest_prior = self._prior_of(len(self.segments) - 1)
        eliminated = self._eliminate(newest, self._newest_prior, prediction_sigma)
        solved = eliminated.marginal.system.copy()
        poses, rates, bias, eliminated.moved = solve(
            eliminated.system, solved, *eliminated.knots, self.bias, newest.lever
        )
        if not eliminated.moved < math.inf:
            raise SolveError("the normal equations have no finite solution")
        self._eliminated[len(self.segments) - 1 :] = [eliminated]
        newest.knots, self.bias, self._solved = Knots(poses, rates), bias, solved
        if changed:
            self.smooth()
        return eliminated.moved

    def smooth(self) -> None:
        """Carry the newest scan's solution back to the older ones."""
        knots = self.segments[-1].knots
        for index in range(len(self.segments) - 2, -1, -1):
            older, segment = self._eliminated[index], self.segments[index]
            poses, rates, older.moved = carry_back(
                older.system, *older.knots, older.marginal.bias, *knots, self.bias, segment.lever
            )
            segment.knots = knots = Knots(poses, rates)

    def marginalize_oldest(self) -> SegmentType:
        self._prior = self._eliminated.pop(0).marginal
        self._transitions.pop(self.segments[0], None)
        return self.segments.pop(0)

    def covariance(self) -> Array:
        """Of the newest pose and twist, 12 x 12, in the sensor's frame."""
        return leading_covariance(self._solved, 12)

    def bias_covariance(self) -> Array:
        """Of all the bias states. They are the last unknowns, so the newest solve has already left their equations."""
        count = len(self.bias)
        return leading_covariance(self._solved[len(self._solved) - count :, -count - 1 :].copy(), count)

    def newest_marginal(self) -> Marginal:
        return self._eliminated[-1].marginal if self._eliminated else self._prior

    def _prior_of(self, index: int) -> Marginal:
        prior = self._eliminated[index - 1].marginal if index else self._prior
        transition = self._transitions.get(self.segments[index])
        return prior if transition is None else prior.after(transition)

    def _eliminate(self, segment: Segment, prior: Marginal, prediction_sigma: float) -> _Eliminated:
        knots = segment.knots
        system = segment.linearize(self.bias, prediction_sigma)
        marginal = pass_on(system, *knots, self.bias, prior.system, *prior.knots, prior.bias)
        if len(marginal) == 0:
            raise SolveError("the normal equations are not positive definite")
        return _Eliminated(knots, system, Marginal(marginal, knots, self.bias))
