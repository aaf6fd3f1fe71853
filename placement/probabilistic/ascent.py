"""Climbs (4) by solving its linearisation in the helpers' share, again and again."""

from typing import NamedTuple

import numpy as np

from cellcache.arrays import Floats
from cellcache.placement.probabilistic.envelope import Envelope
from cellcache.placement.probabilistic.paper import lower_bound, popular
from cellcache.placement.probabilistic.problem import Problem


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


def climb(problem: Problem, chance: Floats, effort: Effort) -> Floats:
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


def climb_from_both_ends(problem: Problem, effort: Effort) -> Floats:
    """Policy (10) stores too many files and popular too few; each may have its own summit."""
    if problem.is_trivial:
        return popular(problem)
    summits = [climb(problem, start(problem), effort) for start in (lower_bound, popular)]
    return max(summits, key=problem.offloading)
