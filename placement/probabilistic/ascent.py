"""Local optima of (4), by solving its linearisation in the helpers' share again and again.

With the helpers' activity fixed and a price on their share, each file earns its popularity times
one common gain. The gain's concave envelope, cut into steps, makes a fractional knapsack.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize

from cellcache.arrays import Floats, Ints
from cellcache.placement.probabilistic.paper import lower_bound, popular
from cellcache.placement.probabilistic.problem import Curve, ProbabilisticProblem

_FIRST_STEP = 1e-7  # of the range over which the success curve bends

_WINDOW = 24
_MOST_STORED = 5000  # beyond this, the last file earns under 0.02% of the total
_MOST_REFINEMENTS = 20
_NOT_STORED = 1e-9  # of the largest chance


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

    def best_chances(self, problem: ProbabilisticProblem) -> Floats:
        """Files at the margin take their steps one by one, so at most one stops inside a step."""
        low, high = self._bracket(problem)
        fitting, overflowing = self._chances(problem, low), self._chances(problem, high)
        wanted = (overflowing - fitting) * problem.size
        spare = problem.capacity - problem.size @ fitting
        taken = np.clip(spare - (np.cumsum(wanted) - wanted), 0, wanted)
        return np.minimum(fitting + taken / problem.size, 1)

    def upper_value(self, problem: ProbabilisticProblem) -> float:
        """The knapsack's dual value: no chances within the capacity gain more."""
        level = self._bracket(problem)[0]
        takers = self._takers(problem, level)
        spare = problem.capacity - problem.size_before[takers] @ self.width
        return float(problem.popularity_before[takers] @ (self.width * self.slope) + spare / level)

    def _takers(self, problem: ProbabilisticProblem, level: float) -> Ints:
        """How many files take each step when room costs `1 / level`."""
        return problem.cost.searchsorted(level * self.slope)

    def _chances(self, problem: ProbabilisticProblem, level: float) -> Floats:
        steps_by_takers = np.bincount(self._takers(problem, level), minlength=len(problem) + 1)
        return self.reached[np.cumsum(steps_by_takers[:0:-1])[::-1]]

    def _bracket(self, problem: ProbabilisticProblem) -> tuple[float, float]:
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


class Effort(NamedTuple):
    steps: int
    """Of the envelope."""
    least_gain: float
    """A round that gains a smaller share than this is the last."""
    strides: tuple[float, ...]
    """Parts of the way to the linearisation's optimum, tried until one gains."""


QUICK = Effort(512, 1e-4, (1, 1 / 3))
FINE = Effort(4096, 1e-7, tuple(0.5**halvings for halvings in range(8)))
_MOST_ROUNDS = 60


def climb(problem: ProbabilisticProblem, chance: Floats, effort: Effort) -> Floats:
    """Chances that offload at least as much as `chance`."""
    form, value = problem.form, problem.offloading(chance)
    for _ in range(_MOST_ROUNDS):
        success, share_price = form.linearised(problem.popularity, chance)
        envelope = Envelope.of(success, form.association, share_price, effort.steps)
        target, before = envelope.best_chances(problem), value
        for stride in effort.strides:
            trial = np.minimum(stride * target + (1 - stride) * chance, 1)
            if (reached := problem.offloading(trial)) > value:
                chance, value = trial, reached
                break
        if value <= before * (1 + effort.least_gain):
            break
    return chance


def climb_from_both_ends(problem: ProbabilisticProblem, effort: Effort) -> Floats:
    """Policy (10) stores too many files and popular too few; each may lead to its own optimum."""
    if problem.is_trivial:
        return popular(problem)
    optima = [climb(problem, start(problem), effort) for start in (lower_bound, popular)]
    return max(optima, key=problem.offloading)


def refine_last_files(problem: ProbabilisticProblem, chance: Floats) -> Floats:
    """Try one file fewer and one more, for as long as that gains."""
    for _ in range(_MOST_REFINEMENTS):
        stored = int(np.flatnonzero(chance >= _NOT_STORED * chance.max())[-1]) + 1
        if stored > _MOST_STORED:
            break
        before = problem.offloading(chance)
        neighbours = (
            np.pad(q, (0, len(problem) - len(q))) for q in _neighbours(problem, chance, stored)
        )
        chance = max(chance, *neighbours, key=problem.offloading)
        if problem.offloading(chance) <= before * (1 + 10 * FINE.least_gain):
            break
    return chance


def _neighbours(problem: ProbabilisticProblem, chance: Floats, stored: int) -> Iterator[Floats]:
    for files in range(max(stored - 1, 1), min(stored + 1, len(problem)) + 1):
        head = problem.head(files)
        spread = lower_bound(head)
        for start in (chance[:files], spread, climb(head, spread, FINE)):
            yield _polished(head, start)


def _polished(problem: ProbabilisticProblem, start: Floats) -> Floats:
    """A local optimum in the last few chances, by sequential quadratic programming."""
    fixed, size = start[:-_WINDOW], problem.size[-_WINDOW:]
    room = max(problem.capacity - float(problem.size[:-_WINDOW] @ fixed), 0)
    # About what one file earns, so that the solver sees slopes near 1.
    unit = problem.offloading(start) * problem.popularity[-_WINDOW:].mean()
    unit /= problem.popularity_before[-1]
    if not unit or not room:
        return start

    def loss(last: Floats) -> tuple[float, Floats]:
        chance = np.concatenate([fixed, last])
        gradient = problem.form.gradient(problem.popularity, chance)
        return -problem.offloading(chance) / unit, -gradient[-_WINDOW:] / unit

    fits = {"type": "ineq", "fun": lambda last: room - size @ last, "jac": lambda last: -size}
    found = minimize(
        loss,
        start[-_WINDOW:],
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(size),
        constraints=fits,
        options={"ftol": 1e-10, "maxiter": 60},
    )
    last = np.where(found.x > _NOT_STORED * start.max(), np.minimum(found.x, 1), 0)
    return np.concatenate([fixed, last * (room / max(float(size @ last), room))])
