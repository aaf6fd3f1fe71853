"""Settles the last files stored, where the envelope promises more than a single file can earn."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize

from cellcache.arrays import Floats
from cellcache.placement.probabilistic.ascent import FINE, climb
from cellcache.placement.probabilistic.paper import lower_bound
from cellcache.placement.probabilistic.problem import Problem

_WINDOW = 24
_MOST_STORED = 5000  # beyond this, the last file earns under 0.02% of the total
_MOST_ROUNDS = 20
_NOT_STORED = 1e-9  # of the largest chance


def settle(problem: Problem, chance: Floats) -> Floats:
    """Try one file fewer and one more, for as long as that gains."""
    for _ in range(_MOST_ROUNDS):
        stored = int(np.flatnonzero(chance >= _NOT_STORED * chance.max())[-1]) + 1
        if stored > _MOST_STORED:
            break
        before = problem.offloading(chance)
        rivals = (np.pad(q, (0, len(problem) - len(q))) for q in _rivals(problem, chance, stored))
        chance = max(chance, *rivals, key=problem.offloading)
        if problem.offloading(chance) <= before * (1 + 10 * FINE.least_gain):
            break
    return chance


def _rivals(problem: Problem, chance: Floats, stored: int) -> Iterator[Floats]:
    for files in range(max(stored - 1, 1), min(stored + 1, len(problem)) + 1):
        head = problem.head(files)
        spread = lower_bound(head)
        for start in (chance[:files], spread, climb(head, spread, FINE)):
            yield _polished(head, start)


def _polished(problem: Problem, start: Floats) -> Floats:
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
