"""Solves (25) and (29), for any costs between cells."""

import time
from dataclasses import replace
from typing import Literal

import numpy as np

from cellcache.arrays import Floats
from cellcache.placement.coded.delivery import Delivery, priced
from cellcache.placement.coded.problem import OPTIMAL_GAP, CodedProblem, Solution
from cellcache.placement.coded.relaxation import Relaxation
from cellcache.progress import progress

Method = Literal["auto", "enumeration", "cutting-planes"]
_LARGEST_LISTED = {"auto": 5, "enumeration": 2**31, "cutting-planes": 1}
_MOST_ROUNDS = 1000


def solve_programme(
    problem: CodedProblem,
    delivery: Delivery,
    start: Floats,
    *,
    keep_start: bool = False,
    method: Method = "auto",
    time_limit: float = np.inf,
) -> Solution:
    """Improve on the feasible fractions `start`, or with `keep_start` choose only what is shared.

    Request profiles are listed for small groups. For larger ones, cutting planes bound the
    multicast term from below until the best solution meets that bound, or time is up.
    """
    deadline = time.monotonic() + time_limit
    reaches = (start, delivery.most_reach(start))
    best = min((priced(problem, delivery, start, reach) for reach in reaches), key=_objective)
    if best.objective <= 0:
        return best
    relaxation = Relaxation(problem, delivery, _LARGEST_LISTED[method], best.objective)
    if keep_start:
        relaxation.fix_fractions(start)
    else:
        relaxation.limit_storage()
    by_cost = np.broadcast_to(delivery.macro_cost[:, None], start.shape)
    for need in (problem.asked, -problem.asked, by_cost, -by_cost):
        relaxation.add_cuts(need, only_violated=False)
    bound = 0.0
    for _ in progress(range(_MOST_ROUNDS), "Cutting planes, rounds"):
        relaxed = relaxation.solve(deadline - time.monotonic())
        if relaxed is None:
            break
        fractions, reach, bound = relaxed
        fractions = fractions if keep_start else problem.storage.shrink(fractions, problem.sizes)
        best = min(best, priced(problem, delivery, fractions, reach), key=_objective)
        if bound >= best.objective * (1 - OPTIMAL_GAP / 10) or not relaxation.add_cuts(-reach):
            break
    return replace(best, bound=min(bound, best.objective))


def _objective(solution: Solution) -> float:
    return solution.objective
