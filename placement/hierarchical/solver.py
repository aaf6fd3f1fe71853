"""Li et al.'s problem (5), solved as well as time allows, with a bound on what is left.

The paper's method and greedy fills, with and without the bound's prices on links, give the starts.
Annealing then does a fixed amount of work from fixed seeds, so one problem has one answer.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from cellcache.arrays import Bools, Ints
from cellcache.errors import InputError
from cellcache.placement.fill import forgiving
from cellcache.placement.hierarchical.bound import find_prices, upper_bound
from cellcache.placement.hierarchical.greedy import even_worth, greedy_plan
from cellcache.placement.hierarchical.heuristics import best_plan
from cellcache.placement.hierarchical.paper import paper_plan
from cellcache.placement.hierarchical.problem import HierarchicalProblem, Placement, route
from cellcache.placement.problem_file import ProblemFile
from cellcache.progress import log

MOST_CELLS = 100
MOST_EXACT_ROUTES = 200_000
"""Contents times links. On larger models HiGHS overruns its time limit and finds nothing."""
_PROVEN = 1e-7


@dataclass(frozen=True)
class HierarchicalSolution:
    holds: Bools
    """`[station, content]`: what each cache stores. Station 0 is the macro station."""
    source: Ints
    """`[station, content]`: the station that serves this load, or -1 for the Internet."""
    offloaded: float
    """The load that caches serve under `source`."""
    bound: float
    """No placement and routing offloads more."""
    paper_offloaded: float
    """What the paper's own method offloads."""
    total_load: float
    method: str

    @property
    def gap(self) -> float:
        """The most that `offloaded` can fall short of the optimum, as a share of `bound`."""
        return 1 - self.offloaded / self.bound if self.bound else 0.0


def place(
    content_sizes: ArrayLike,
    request_rates: ArrayLike,
    cache_sizes: ArrayLike,
    macro_link_capacities: ArrayLike,
    femto_link_capacities: ArrayLike,
    *,
    exact: bool = False,
    time_limit: float = 60,
) -> HierarchicalSolution:
    """Choose what each cache stores and who serves whom, so as to offload the most traffic.

    The arrays are `[content]`, `[station, content]`, `[station]`, `[cell]` and `[from, to]`, where
    cell n is station n + 1. A link with no limit is `None`, or infinite in a NumPy array.
    With `exact`, HiGHS then gets `time_limit` seconds to close the gap.
    """
    arrays = {
        "content_sizes": content_sizes,
        "request_rates": request_rates,
        "cache_sizes": cache_sizes,
        "macro_link_capacities": _null_for_infinite(macro_link_capacities),
        "femto_link_capacities": _null_for_infinite(femto_link_capacities),
    }
    problem = _checked(ProblemFile(arrays, arrays))
    if not time_limit > 0:
        raise InputError(f"The time limit is {time_limit}; give a number of seconds above 0.")
    solution = solve_quickly(problem)
    return _close_gap(problem, solution, time_limit) if exact else solution


def solve_quickly(problem: HierarchicalProblem, held: Bools | None = None) -> HierarchicalSolution:
    """The best of the heuristics, with the Lagrangian bound. Ties go to what is `held`."""
    prices, paper = find_prices(problem), paper_plan(problem, held)
    bound = upper_bound(problem, prices)
    method, plan = best_plan(problem, paper, prices, bound, held)
    offloaded, total = problem.offloaded(plan), float(problem.load.sum())
    bound = max(bound, offloaded)  # they can cross by rounding
    return HierarchicalSolution(
        plan.holds, plan.source, offloaded, bound, problem.offloaded(paper), total, method
    )


def replan(problem: HierarchicalProblem, held: Bools) -> Bools:
    """The greedy's placement if it offloads more than what is `held`. It takes milliseconds."""
    plans = [Placement.local(held), greedy_plan(problem, even_worth(problem.stations), held=held)]
    for plan in plans:
        route(problem, plan, problem.spare(plan))
    kept, greedy = plans
    if problem.offloaded(greedy) > problem.offloaded(kept) * (1 + _PROVEN):
        return greedy.holds
    return held


def _close_gap(
    problem: HierarchicalProblem, known: HierarchicalSolution, time_limit: float
) -> HierarchicalSolution:
    if known.gap <= _PROVEN:
        return known
    routes = len(problem.size) * np.count_nonzero(problem.reach)
    if routes > MOST_EXACT_ROUTES:
        log.warning(
            "Contents times links is %s, and the exact solver takes up to %s. "
            "This is the heuristics' result, within %.2f%% of the optimum.",
            *(f"{routes:,}", f"{MOST_EXACT_ROUTES:,}", 100 * known.gap),
        )
        return known
    # scipy.optimize takes longer to import than most problems take without it.
    from cellcache.placement.hierarchical.exact import solve_exactly

    plan, bound = solve_exactly(problem, time_limit)
    if plan is not None and (offloaded := problem.offloaded(plan)) > known.offloaded:
        known = replace(
            known, holds=plan.holds, source=plan.source, offloaded=offloaded, method="HiGHS"
        )
    known = replace(known, bound=max(min(bound, known.bound), known.offloaded))
    if known.gap > _PROVEN:
        log.warning("The time limit of %g s left a gap of %.3g%%.", time_limit, 100 * known.gap)
    return known


def _null_for_infinite(links: ArrayLike) -> object:
    """An array says "no limit" with infinity, and a file with null."""
    if isinstance(links, np.ndarray):
        return np.where(links == np.inf, np.array(None), links)
    return links


def _checked(file: ProblemFile) -> HierarchicalProblem:
    size = file.array("content_sizes", "contents")
    capacity = file.array("cache_sizes", "stations")
    cells = file.lengths["cells"] = len(capacity) - 1
    if cells > MOST_CELLS:
        raise InputError(f"cache_sizes names {cells} cells; split them into {MOST_CELLS} or fewer.")
    rate = file.array("request_rates", "stations", "contents")
    link = np.zeros((cells + 1, cells + 1))
    link[0, 1:] = file.array("macro_link_capacities", "cells", null=np.inf)
    link[1:, 1:] = file.array("femto_link_capacities", "cells", "cells", null=np.inf)
    np.fill_diagonal(link, 0)
    capacity = forgiving(np.minimum(capacity, 2 * size.sum()), size)
    return HierarchicalProblem(size, rate, capacity, forgiving(link, rate * size))
