"""The method of Li, Wang, Li and Leung, "Collaborative Hierarchical Caching for Traffic
Offloading in Heterogeneous Networks", as printed."""

import numpy as np

from cellcache.arrays import Bools
from cellcache.placement.fill import fill_by_score
from cellcache.placement.hierarchical.problem import HierarchicalProblem, Placement, route
from cellcache.placement.network import MACRO, ORIGIN


def paper_plan(problem: HierarchicalProblem, held: Bools | None = None) -> Placement:
    """Subproblem 1, then Subproblem 2. Ties go to what is `held[station, content]`."""
    if held is None:
        held = np.zeros(problem.request_rate.shape, np.bool_)
    plan = _plan_cells(problem, held)
    _add_macro_cache(problem, plan, held[MACRO])
    return plan


def _plan_cells(problem: HierarchicalProblem, held: Bools) -> Placement:
    """Algorithm 1. A knapsack's value per byte, load over size, is the request rate."""
    holds = np.zeros_like(held)
    for cell in range(MACRO + 1, problem.stations):
        rate = problem.request_rate[cell]
        holds[cell, fill_by_score(rate, problem.size, problem.capacity[cell], held[cell])] = True
    plan = Placement.local(holds)
    route(problem, plan, problem.link.copy())
    return plan


def _add_macro_cache(problem: HierarchicalProblem, plan: Placement, held: Bools) -> None:
    """Subproblem 2: store by e_f / s_f, the rate that no cell serves, then fill each link."""
    unserved = (problem.request_rate * (plan.source == ORIGIN)).sum(axis=0)
    stored = fill_by_score(unserved, problem.size, problem.capacity[MACRO], held)
    plan.holds[MACRO, stored] = True
    plan.source[MACRO, stored] = MACRO
    macro_links = np.zeros_like(problem.link)
    macro_links[MACRO] = problem.link[MACRO]
    route(problem, plan, macro_links)
