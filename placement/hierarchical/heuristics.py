"""Good plans in little time: several constructions, then a search from the best of them."""

from dataclasses import replace

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.placement.hierarchical.annealing import anneal
from cellcache.placement.hierarchical.bound import Prices
from cellcache.placement.hierarchical.greedy import even_worth, greedy_plan
from cellcache.placement.hierarchical.problem import ORIGIN, Plan, Problem
from cellcache.placement.hierarchical.routing import route

_MOST_SEARCHED = 1000
_ROUNDS_PER_CHOICE = 250
_MOST_WORK = 600_000
"""Rounds of one search, times about their cost."""
_HEAT = 0.2
"""The loss that annealing accepts at first, as a share of the mean copy's offload."""
_LAST_EFFORT = 4
_LUMP_SHARE = 0.05
_MOST_LUMPS = 3


def best_plan(problem: Problem, paper: Plan, prices: Prices, bound: float) -> tuple[str, Plan]:
    """The best plan found, and how. It is never worse than `paper`."""
    plans = {"paper": paper} | _constructions(problem, prices)

    def leader() -> str:
        return max(plans, key=lambda name: problem.offloaded(plans[name]))

    if problem.offloaded(plans[leader()]) >= bound * (1 - 1e-9):
        return leader(), plans[leader()]
    # Where the search sees only part of the contents, it cannot make up for a poor start.
    if len(problem.size) <= _MOST_SEARCHED:
        by_gain = problem.load * problem.size
        plans["largest gain first"] = greedy_plan(problem, prices.worth, by_gain)
        plans = {name: _search(problem, plans[name], seed) for seed, name in enumerate(plans)}
    for lump in _lumps_left_out(problem, plans[leader()]):
        plans[f"greedy around content {lump}"] = _search_around(problem, lump)
    name = leader()
    polished = _search(problem, plans[name], seed=len(plans), effort=_LAST_EFFORT)
    best = max(paper, polished, key=problem.offloaded)
    return "paper" if best is paper else f"{name}, annealed", best


def _constructions(problem: Problem, prices: Prices) -> dict[str, Plan]:
    """Greedy plans that differ in how they reckon with the links."""
    even = even_worth(problem.stations)
    plans = {"greedy": greedy_plan(problem, even)}
    if (prices.worth < 1).any():
        plans["priced greedy"] = greedy_plan(problem, even * prices.worth)
        # With tolls standing in for the limits, a link is not used up by whatever comes first.
        unlimited = replace(problem, link=np.where(problem.link > 0, np.inf, 0))
        holds = greedy_plan(unlimited, even * prices.worth).holds
        plans["priced greedy, routed last"] = Plan.local(holds)
    for plan in plans.values():
        route(problem, plan, problem.spare(plan))
    return plans


def _lumps_left_out(problem: Problem, plan: Plan) -> Ints:
    """Unstored contents so heavy that no sequence of small moves would make room for them."""
    load = _storable_load(problem) * ~plan.holds.any(axis=0)
    heaviest = np.argsort(-load, kind="stable")[:_MOST_LUMPS]
    return heaviest[load[heaviest] > _LUMP_SHARE * problem.offloaded(plan)]


def _search_around(problem: Problem, lump: int) -> Plan:
    """Store `lump` first, once, and fit the other contents around it."""
    value = problem.load.copy()
    value[:, lump] *= 1e9
    start = greedy_plan(problem, np.ones(problem.link.shape), value)
    return _search(problem, start, seed=lump, fixed=lump)


def _search(problem: Problem, start: Plan, seed: int, effort: int = 1, fixed: int = -1) -> Plan:
    """Improve `start` where it matters most, leaving the content `fixed` as it is."""
    chosen = _worth_searching(problem, start)
    chosen = chosen[chosen != fixed]
    if not len(chosen):
        return start
    begun = Plan(start.holds.take(chosen, axis=1), start.source.take(chosen, axis=1))
    part = _subproblem(problem, start, chosen)
    wanted = _ROUNDS_PER_CHOICE * part.load.size
    rounds = min(wanted, _MOST_WORK // (25 + problem.stations**2))
    # Setbacks pay only if there are rounds enough to recover from them.
    heat = _HEAT * part.offloaded(begun) / max(begun.holds.sum(), 1) * rounds / wanted
    found = anneal(part, begun, effort * rounds, heat, seed)
    plan = Plan(start.holds.copy(), start.source.copy())
    plan.holds[:, chosen], plan.source[:, chosen] = found.holds, found.source
    route(problem, plan, problem.spare(plan))
    return plan


def _worth_searching(problem: Problem, plan: Plan) -> Ints:
    """The busiest contents that fit somewhere, stored ones first."""
    load = _storable_load(problem)
    busiest = np.argsort(-load, kind="stable")[: min(np.count_nonzero(load), _MOST_SEARCHED)]
    return busiest[np.argsort(~plan.holds[:, busiest].any(axis=0), kind="stable")]


def _storable_load(problem: Problem) -> Floats:
    return problem.load.sum(axis=0) * (problem.size <= problem.capacity.max())


def _subproblem(problem: Problem, plan: Plan, chosen: Ints) -> Problem:
    """The problem of the `chosen` contents, in what the plan for the others leaves."""
    others = Plan(plan.holds.copy(), plan.source.copy())
    others.holds[:, chosen], others.source[:, chosen] = False, ORIGIN
    link: Floats = np.where(problem.link > 0, problem.spare(others), 0)
    rate = problem.request_rate.take(chosen, axis=1)
    return Problem(problem.size[chosen], rate, problem.room(others), link)
