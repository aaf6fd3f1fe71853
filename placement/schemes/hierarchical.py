"""Li et al.'s collaborative hierarchical caching, and their single-tier baseline."""

from dataclasses import replace

import numpy as np

from cellcache.demand import Demand
from cellcache.placement.candidates import Candidates
from cellcache.placement.contents import Contents, RoutedContents
from cellcache.placement.hierarchical.greedy import greedy_plan
from cellcache.placement.hierarchical.paper import paper_plan
from cellcache.placement.hierarchical.problem import HierarchicalProblem
from cellcache.placement.network import MACRO, ORIGIN, Network
from cellcache.placement.scheme import Scheme


def collaborative(
    demand: Demand, held: Contents, network: Network, planned_routes: bool = True
) -> Contents:
    """Li et al.'s method, solved afresh for every slot.

    Where links are limited, requests follow the plan's routes (Algorithm 2). Without
    `planned_routes` they take any link that still has room.
    """
    candidates = Candidates.of(demand, held, network)
    problem = HierarchicalProblem.of_slot(candidates, network, demand.seconds)
    plan = paper_plan(problem, candidates.held)
    contents = candidates.contents(plan.holds)
    if not (planned_routes and network.has_limits):
        return contents
    cell, column = np.nonzero((plan.source != ORIGIN) & ~plan.holds)
    routes = np.stack([cell, candidates.items[column], plan.source[cell, column]])
    return RoutedContents(**vars(contents), routes=routes)


COLLABORATIVE = Scheme(collaborative, forecaster="learned", cells_first=True)


def femtocaching(demand: Demand, held: Contents, network: Network) -> Contents:
    """FemtoCaching, by Golrezaei and others. The macro cache stays empty.

    The small cells are filled together, greedily by the delay that a copy saves, per byte, for all
    the users who can reach it. Cells that cooperate thus spread their contents, and cells that do
    not each store their own most popular items.
    """
    candidates = Candidates.of(demand, held, network)
    problem = HierarchicalProblem.of_slot(candidates, network, demand.seconds)
    capacity = problem.capacity.copy()
    capacity[MACRO] = 0

    saved_per_byte = network.byte_delay[-1] - network.byte_delay[:-1]
    saved_locally = network.origin_delay + np.outer(saved_per_byte.diagonal(), candidates.size)
    # What a neighbour's copy saves, as a share of a local one's, is taken at the mean size.
    mean_size = candidates.size.sum() / max(len(candidates.size), 1)
    saved = network.origin_delay + saved_per_byte * mean_size
    worth = np.divide(saved, saved.diagonal(), np.zeros(saved.shape), where=saved.diagonal() > 0)

    value = candidates.requests * saved_locally
    chosen = greedy_plan(replace(problem, capacity=capacity), worth, value, candidates.held)
    return candidates.contents(chosen.holds)


FEMTOCACHING = Scheme(femtocaching, forecaster="decayed", cells_first=True)
