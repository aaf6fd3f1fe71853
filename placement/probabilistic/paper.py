"""The paper's policies. Each gives the chance of storing each of a problem's files."""

from bisect import bisect_right

import numpy as np

from cellcache.arrays import Floats
from cellcache.placement.probabilistic.problem import Curve, ProbabilisticProblem

_STRAIGHT = 1e9  # a curve with a later knee is a line, and would only cost digits


def popular(problem: ProbabilisticProblem) -> Floats:
    """The most popular files everywhere. Room for part of a file becomes its chance."""
    return np.clip((problem.capacity - problem.size_before[:-1]) / problem.size, 0, 1)


def high_density(problem: ProbabilisticProblem) -> Floats:
    """Eq. (8): the optimum when users are so many that every helper is active."""
    return water_fill(problem, problem.form.success(active=1))


def low_density(problem: ProbabilisticProblem) -> Floats:
    """The optimum when users are so few that all other helpers are idle."""
    return water_fill(problem, problem.form.success(active=0))


def most_share(problem: ProbabilisticProblem) -> float:
    """The largest share of requests that any policy sends to helpers."""
    return problem.form.share(problem.popularity, water_fill(problem, problem.form.association))


def lower_bound(problem: ProbabilisticProblem) -> Floats:
    """Eq. (10): the optimum if helpers were as active as any policy can make them."""
    return water_fill(problem, problem.form.success(problem.form.active_at(most_share(problem))))


def water_fill(problem: ProbabilisticProblem, curve: Curve) -> Floats:
    """Maximise the sum of popularity times `curve`, as in Proposition 2.

    The chances are `level * sqrt(worth) - knee`, cut to [0, 1]. They are linear in the level
    between the points where a file enters or is full, so a bisection over those is exact.
    """
    if problem.is_trivial or problem.capacity >= problem.size_before[-1]:
        return popular(problem)
    root, knee = np.sqrt(problem.worth), min(curve.knee, _STRAIGHT)
    entry, full = knee / root, (1 + knee) / root

    def chance_at(level: float) -> Floats:
        return np.clip((level - entry) / (full - entry), 0, 1)

    def stored_at(level: float) -> float:
        return float(problem.size @ chance_at(level))

    levels = np.sort(np.concatenate([entry, full]))
    fitting = bisect_right(levels, problem.capacity, key=stored_at)
    below, above = chance_at(levels[fitting - 1]), chance_at(levels[min(fitting, len(levels) - 1)])
    spare, step = problem.capacity - problem.size @ below, problem.size @ (above - below)
    return below + (above - below) * (spare / step) if step > spare else above
