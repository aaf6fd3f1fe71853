"""Every policy by its name, and the full search for the optimum.

(4) is not concave: a file stored with a small chance draws users to far helpers, which wake and
interfere. The search climbs from (10) and from `popular`, settles the last files, and then bounds.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cellcache.arrays import Floats
from cellcache.placement.probabilistic import paper
from cellcache.placement.probabilistic.ascent import (
    FINE,
    QUICK,
    Effort,
    climb_from_both_ends,
    refine_last_files,
)
from cellcache.placement.probabilistic.bound import search
from cellcache.placement.probabilistic.problem import ClosedForm, ProbabilisticProblem
from cellcache.placement.settings import PolicyName

_IN_CLOSED_FORM: dict[str, Callable[[ProbabilisticProblem], Floats]] = {
    "lower-bound": paper.lower_bound,
    "high-density": paper.high_density,
    "low-density": paper.low_density,
    "popular": paper.popular,
}


class Optimum(NamedTuple):
    chance: Floats
    """In the problem's order."""
    bound: float
    """No policy offloads more."""


def chances(
    policy: PolicyName,
    form: ClosedForm,
    popularity: Floats,
    size: Floats,
    capacity: float,
    effort: Effort = QUICK,
) -> Floats:
    """In the order of `popularity`. `optimal` only climbs, which is quick enough for every slot."""
    if policy == "uniform":
        return np.full(len(size), min(capacity / size.sum(), 1) if len(size) else 0.0)
    problem = ProbabilisticProblem.of(form, popularity, size, capacity)
    if policy == "optimal":
        return problem.in_given_order(climb_from_both_ends(problem, effort), len(size))
    return problem.in_given_order(_IN_CLOSED_FORM[policy](problem), len(size))


def optimise(problem: ProbabilisticProblem, exact: bool = False, time_limit: float = 60) -> Optimum:
    """The best chances found for Problem 1. `exact` searches longer, for a tighter bound."""
    deadline = time.monotonic() + time_limit
    chance = climb_from_both_ends(problem, FINE)
    if problem.is_trivial:
        return Optimum(chance, 0.0)
    chance = refine_last_files(problem, chance)
    gap, splits = (5e-6, 100) if exact else (2e-4, 12)
    found, bound = search(problem, chance, gap, splits, deadline)
    if found is not chance:
        chance = refine_last_files(problem, found)
    return Optimum(chance, max(bound, problem.offloading(chance)))
