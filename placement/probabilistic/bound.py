"""Branch and bound on the helpers' share of requests, which also finds far-off optima.

For fixed chances, (4) is convex in the share that enters (5). With any price on the difference
between that share and the chances' own, the larger of the knapsack values at the two ends of an
interval therefore bounds every policy whose share lies in it.
"""

import heapq
import time
from typing import NamedTuple

from scipy.optimize import minimize_scalar

from cellcache.arrays import Floats
from cellcache.placement.probabilistic.ascent import FINE, Envelope, climb
from cellcache.placement.probabilistic.paper import most_share
from cellcache.placement.probabilistic.problem import ProbabilisticProblem


class _Interval(NamedTuple):
    rank: float
    """Minus the bound, so that a heap gives the highest first."""
    low: float
    high: float
    share_price: float


def search(
    problem: ProbabilisticProblem, chance: Floats, gap: float, splits: int, deadline: float
) -> tuple[Floats, float]:
    """Chances no worse than `chance`, and a bound on all. `deadline` is by `time.monotonic`."""
    goal = problem.offloading(chance) * (1 + gap)
    intervals = [_bounded(problem, 0, most_share(problem))]
    for _ in range(splits):
        if -intervals[0].rank <= goal or time.monotonic() > deadline:
            break
        _, low, high, _ = heapq.heappop(intervals)
        for half in ((low, (low + high) / 2), ((low + high) / 2, high)):
            heapq.heappush(intervals, _bounded(problem, *half))
    rank, low, high, share_price = intervals[0]
    if -rank > goal:
        start = _envelope(problem, (low + high) / 2, share_price).best_chances(problem)
        chance = max(chance, climb(problem, start, FINE), key=problem.offloading)
    return chance, -rank


def _bounded(problem: ProbabilisticProblem, low: float, high: float) -> _Interval:
    def bound(share_price: float) -> float:
        ends = [(share, _envelope(problem, share, share_price)) for share in (low, high)]
        return max(
            (envelope.upper_value(problem) + share_price * share) * (1 + envelope.error)
            for share, envelope in ends
        )

    # At this price no chance gains anything, so a higher one only adds to the bound.
    form = problem.form
    success = form.success(form.active_at(low))
    dearest = (form.association.base + 1) / (success.base + success.crowding)
    found = minimize_scalar(
        bound, bounds=(0, dearest), method="bounded", options={"xatol": 1e-5 * dearest}
    )
    value, share_price = min((found.fun, found.x), (bound(0), 0))
    return _Interval(-float(value), low, high, share_price)


def _envelope(problem: ProbabilisticProblem, share: float, share_price: float) -> Envelope:
    form = problem.form
    success = form.success(form.active_at(share))
    return Envelope.of(success, form.association, share_price, FINE.steps)
