"""Problem 1 with the helpers' activity fixed and a price on their share of requests.

Each file then earns its popularity times one common gain: success minus priced association.
That gain is convex for small chances and concave for larger ones. Its concave envelope, cut into
steps, makes a fractional knapsack whose value takes only a few binary searches in the files.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.placement.probabilistic.closed_form import Curve
from cellcache.placement.probabilistic.problem import Problem

_FIRST_STEP = 1e-7  # of the range over which the success curve bends


@dataclass(frozen=True)
class Envelope:
    """The rising part of the envelope, in steps of falling slope."""

    reached: Floats
    """The chance after 0, 1, ..., all steps."""
    width: Floats
    slope: Floats
    error: float
    """The most by which the steps understate the success curve, as a share of it."""

    @classmethod
    def of(cls, success: Curve, association: Curve, share_price: float, steps: int) -> Self:
        chance = np.exp(np.log(_FIRST_STEP * min(success.knee, 1)) * np.linspace(1, 0, steps))
        error = max((chance[1] / chance[0] - 1) ** 2 / 16, _FIRST_STEP)
        gain = success(chance) - share_price * association(chance)
        tangent = np.argmax(gain / chance)
        reached = np.concatenate([[0], chance[tangent:]])
        width = np.diff(reached)
        slope = np.minimum.accumulate(np.diff(gain[tangent:], prepend=0) / width)
        rising = np.count_nonzero(slope > 0)
        return cls(reached[: rising + 1], width[:rising], slope[:rising], error)

    def best_chances(self, problem: Problem) -> Floats:
        """Files at the margin take their steps one by one, so at most one stops inside a step."""
        low, high = self._bracket(problem)
        fitting, overflowing = self._chances(problem, low), self._chances(problem, high)
        wanted = (overflowing - fitting) * problem.size
        spare = problem.capacity - problem.size @ fitting
        taken = np.clip(spare - (np.cumsum(wanted) - wanted), 0, wanted)
        return np.minimum(fitting + taken / problem.size, 1)

    def upper_value(self, problem: Problem) -> float:
        """The knapsack's dual value: no chances within the capacity gain more."""
        level = self._bracket(problem)[0]
        takers = self._takers(problem, level)
        spare = problem.capacity - problem.size_before[takers] @ self.width
        return float(problem.popularity_before[takers] @ (self.width * self.slope) + spare / level)

    def _takers(self, problem: Problem, level: float) -> Ints:
        """How many files take each step when room costs `1 / level`."""
        return problem.cost.searchsorted(level * self.slope)

    def _chances(self, problem: Problem, level: float) -> Floats:
        steps_by_takers = np.bincount(self._takers(problem, level), minlength=len(problem) + 1)
        return self.reached[np.cumsum(steps_by_takers[:0:-1])[::-1]]

    def _bracket(self, problem: Problem) -> tuple[float, float]:
        """A level that fits, and one just above that does not, unless everything fits."""
        if not len(self.slope) or problem.size_before[-1] * self.width.sum() <= problem.capacity:
            return np.inf, np.inf
        low, high = problem.cost[0] / self.slope[0] / 2, problem.cost[-1] / self.slope[-1] * 2
        # The error in the value is of this order too, so go no finer than the steps are.
        while high > low * (1 + self.error):
            level = low * (high / low) ** 0.5
            if problem.size_before[self._takers(problem, level)] @ self.width <= problem.capacity:
                low = level
            else:
                high = level
        return low, high
