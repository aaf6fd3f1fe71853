"""Li et al.'s collaborative hierarchical caching, solved afresh for every slot."""

from cellcache.demand import Demand
from cellcache.placement.candidates import Candidates
from cellcache.placement.contents import Contents
from cellcache.placement.hierarchical.paper import paper_plan
from cellcache.placement.hierarchical.problem import Problem
from cellcache.placement.network import Network
from cellcache.placement.scheme import Scheme


def plan(demand: Demand, held: Contents, network: Network) -> Contents:
    candidates = Candidates.of(demand, held, network)
    problem = Problem.of_slot(candidates, network, demand.seconds)
    return candidates.contents(paper_plan(problem, candidates.held).holds)


SCHEME = Scheme(plan, forecaster="learned", cells_first=True)
