"""Good placements in little time: greedy constructions, then simulated annealing."""

import math
from dataclasses import replace

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import helper, kernel, next_random
from cellcache.placement.hierarchical.bound import Prices
from cellcache.placement.hierarchical.greedy import (
    Packing,
    Ranking,
    add_copies,
    even_worth,
    greedy_plan,
)
from cellcache.placement.hierarchical.problem import HierarchicalProblem, Placement, route
from cellcache.placement.network import ORIGIN

_MOST_SEARCHED = 1000
_ROUNDS_PER_CHOICE = 250
_MOST_WORK = 600_000
"""Rounds of one search, times about their cost."""
_TEMPERATURE = 0.2
"""The loss that annealing accepts at first, as a share of the mean copy's offload."""
_LAST_EFFORT = 4
_HEAVY_SHARE = 0.05
_MOST_HEAVY = 3

_MOST_PICKED = 10


def best_plan(
    problem: HierarchicalProblem,
    paper: Placement,
    prices: Prices,
    bound: float,
    held: Bools | None = None,
) -> tuple[str, Placement]:
    """The best plan found, and how. It is never worse than `paper`."""
    plans = {"paper": paper} | _constructions(problem, prices, held)

    def leader() -> str:
        return max(plans, key=lambda name: problem.offloaded(plans[name]))

    if problem.offloaded(plans[leader()]) >= bound * (1 - 1e-9):
        return leader(), plans[leader()]
    # Where the search sees only part of the contents, it cannot make up for a poor start.
    if len(problem.size) <= _MOST_SEARCHED:
        by_gain = problem.load * problem.size
        plans["largest gain first"] = greedy_plan(problem, prices.worth, by_gain)
        plans = {name: _search(problem, plans[name], seed) for seed, name in enumerate(plans)}
    for heavy in _heavy_left_out(problem, plans[leader()]):
        plans[f"greedy around content {heavy}"] = _search_around(problem, heavy)
    name = leader()
    polished = _search(problem, plans[name], seed=len(plans), effort=_LAST_EFFORT)
    best = max(paper, polished, key=problem.offloaded)
    return "paper" if best is paper else f"{name}, annealed", best


def _constructions(
    problem: HierarchicalProblem, prices: Prices, held: Bools | None
) -> dict[str, Placement]:
    """Greedy plans that differ in how they reckon with the links."""
    even = even_worth(problem.stations)
    plans = {"greedy": greedy_plan(problem, even, held=held)}
    if (prices.worth < 1).any():
        plans["priced greedy"] = greedy_plan(problem, even * prices.worth, held=held)
        # With prices standing in for the limits, a link is not used up by whatever comes first.
        unlimited = replace(problem, link=np.where(problem.link > 0, np.inf, 0))
        holds = greedy_plan(unlimited, even * prices.worth, held=held).holds
        plans["priced greedy, routed last"] = Placement.local(holds)
    for plan in plans.values():
        route(problem, plan, problem.spare(plan))
    return plans


def _heavy_left_out(problem: HierarchicalProblem, plan: Placement) -> Ints:
    """Unstored contents so heavy that no sequence of small moves would make room for them."""
    load = _storable_load(problem) * ~plan.holds.any(axis=0)
    heaviest = np.argsort(-load, kind="stable")[:_MOST_HEAVY]
    return heaviest[load[heaviest] > _HEAVY_SHARE * problem.offloaded(plan)]


def _search_around(problem: HierarchicalProblem, heavy: int) -> Placement:
    """Store `heavy` first, once, and fit the other contents around it."""
    value = problem.load.copy()
    value[:, heavy] *= 1e9
    start = greedy_plan(problem, np.ones(problem.link.shape), value)
    return _search(problem, start, seed=heavy, fixed=heavy)


def _search(
    problem: HierarchicalProblem, start: Placement, seed: int, effort: int = 1, fixed: int = -1
) -> Placement:
    """Improve `start` where it matters most, leaving the content `fixed` as it is."""
    chosen = _worth_searching(problem, start)
    chosen = chosen[chosen != fixed]
    if not len(chosen):
        return start
    begun = Placement(start.holds.take(chosen, axis=1), start.source.take(chosen, axis=1))
    part = _subproblem(problem, start, chosen)
    wanted = _ROUNDS_PER_CHOICE * part.load.size
    rounds = min(wanted, _MOST_WORK // (25 + problem.stations**2))
    # Worse moves pay only if there are rounds enough to recover from them.
    temperature = _TEMPERATURE * part.offloaded(begun) / max(begun.holds.sum(), 1) * rounds / wanted
    found = anneal(part, begun, effort * rounds, temperature, seed)
    plan = Placement(start.holds.copy(), start.source.copy())
    plan.holds[:, chosen], plan.source[:, chosen] = found.holds, found.source
    route(problem, plan, problem.spare(plan))
    return plan


def _worth_searching(problem: HierarchicalProblem, plan: Placement) -> Ints:
    """The busiest contents that fit somewhere, stored ones first."""
    load = _storable_load(problem)
    busiest = np.argsort(-load, kind="stable")[: min(np.count_nonzero(load), _MOST_SEARCHED)]
    return busiest[np.argsort(~plan.holds[:, busiest].any(axis=0), kind="stable")]


def _storable_load(problem: HierarchicalProblem) -> Floats:
    return problem.load.sum(axis=0) * (problem.size <= problem.capacity.max())


def _subproblem(problem: HierarchicalProblem, plan: Placement, chosen: Ints) -> HierarchicalProblem:
    """The problem of the `chosen` contents, in what the plan for the others leaves."""
    others = Placement(plan.holds.copy(), plan.source.copy())
    others.holds[:, chosen], others.source[:, chosen] = False, ORIGIN
    link: Floats = np.where(problem.link > 0, problem.spare(others), 0)
    rate = problem.request_rate.take(chosen, axis=1)
    return HierarchicalProblem(problem.size[chosen], rate, problem.room(others), link)


def anneal(
    problem: HierarchicalProblem, plan: Placement, rounds: int, temperature: float, seed: int
) -> Placement:
    """The best plan met in `rounds` moves from `plan`. Early contents are moved more often.

    At first a move that loses about `temperature` of load may be kept; this fades to nothing.
    """
    best, current, trial = (Packing.of(problem, plan) for _ in range(3))
    ranking = Ranking.of(problem.load, np.eye(problem.stations))
    picked = np.zeros(min(_MOST_PICKED, len(problem.size)), np.int64)
    random_state = np.random.default_rng(seed).integers(2**63, size=1)
    _anneal(
        current, trial, ranking, picked, best.holds, best.source, rounds, temperature, random_state
    )
    return best.plan()


@kernel
def _anneal(
    current: Packing,
    trial: Packing,
    ranking: Ranking,
    picked: Ints,
    best_holds: Bools,
    best_source: Ints,
    rounds: int,
    temperature: float,
    random_state: Ints,
) -> None:
    """A move is tried in the first rows of `trial`, which stand for the `picked` contents."""
    contents, stations = current.load.shape
    above_best = 0.0
    for done in range(rounds):
        count = 1 + int(_uniform(random_state) * len(picked))
        emptied = int(_uniform(random_state) * 2 * stations)  # half the time, no station
        _pick(picked, count, current.holds, emptied, random_state)
        lost = _take_out(current, trial, picked, count, emptied, random_state)
        _perturb(ranking, trial, count, random_state)
        if _uniform(random_state) < 0.7:
            _route_at_random(trial, count, random_state)
        add_copies(trial, ranking, count)
        gain = _route_at_random(trial, count, random_state) - lost
        if gain < temperature * (1 - done / rounds) * math.log(1 - _uniform(random_state)):
            continue
        _copy_what_is_free(trial, current)
        for at in range(count):
            for station in range(stations):
                current.holds[picked[at], station] = trial.holds[at, station]
                current.source[picked[at], station] = trial.source[at, station]
        above_best += gain
        if above_best > 0:
            above_best = 0.0
            for content in range(contents):
                for station in range(stations):
                    best_holds[content, station] = current.holds[content, station]
                    best_source[content, station] = current.source[content, station]


@helper
def _uniform(random_state: Ints) -> float:
    """Uniform in [0, 1)."""
    random_state[0] = next_random(random_state[0])
    return (random_state[0] >> 11) / 2.0**53 + 0.5


@helper
def _pick(picked: Ints, count: int, holds: Bools, emptied: int, random_state: Ints) -> None:
    """Draw `count` different contents, with a liking for those at the station to be `emptied`."""
    contents, stations = holds.shape
    drawn, choosy_tries = 0, 3 * count if emptied < stations else 0
    while drawn < count:
        picked[drawn] = int(contents * _uniform(random_state) * _uniform(random_state))
        choosy_tries -= 1
        wanted = choosy_tries < 0 or drawn == 0 or holds[picked[drawn], emptied]
        for earlier in range(drawn):
            wanted &= picked[earlier] != picked[drawn]
        drawn += wanted


@helper
def _take_out(
    current: Packing, trial: Packing, picked: Ints, count: int, emptied: int, random_state: Ints
) -> float:
    """Give `trial` the picked contents, without routes and some copies. Return their offload."""
    _copy_what_is_free(current, trial)
    dropped_share, offloaded = _uniform(random_state), 0.0
    for at in range(count):
        content = picked[at]
        trial.size[at] = current.size[content]
        for station in range(len(trial.room)):
            amount = trial.load[at, station] = current.load[content, station]
            if current.source[content, station] != ORIGIN:
                trial.spare[current.source[content, station], station] += amount
                offloaded += amount
            kept = current.holds[content, station]
            if kept and (station == emptied or _uniform(random_state) < dropped_share):
                trial.room[station] += trial.size[at]
                kept = False
            trial.holds[at, station] = kept
            trial.source[at, station] = station if kept else ORIGIN
    return offloaded


@helper
def _copy_what_is_free(original: Packing, copy: Packing) -> None:
    for cache in range(len(copy.room)):
        copy.room[cache] = original.room[cache]
        for station in range(len(copy.room)):
            copy.spare[cache, station] = original.spare[cache, station]


@helper
def _perturb(ranking: Ranking, trial: Packing, count: int, random_state: Ints) -> None:
    """Draw how much each content, and a remote hit from each cache, counts in this move."""
    stations = len(trial.room)
    for content in range(count):
        noise = 0.1 + _uniform(random_state)
        for station in range(stations):
            ranking.value[content, station] = noise * trial.load[content, station]
    least_worth = _uniform(random_state)
    for cache in range(stations):
        worth = least_worth + (1 - least_worth) * _uniform(random_state)
        for station in range(stations):
            ranking.worth[cache, station] = 1.0 if cache == station else worth


@helper
def _route_at_random(trial: Packing, count: int, random_state: Ints) -> float:
    """Give each unserved load to any holder that can send it. Return all that is then served."""
    _, load, holds, source, _, spare = trial
    offloaded = 0.0
    for content in range(count):
        for station in range(len(spare)):
            amount, able = load[content, station], 0
            if source[content, station] == ORIGIN and amount > 0:
                for cache in range(len(spare)):
                    if holds[content, cache] and amount <= spare[cache, station]:
                        able += 1
                        if _uniform(random_state) * able < 1:
                            source[content, station] = cache
            if able:
                spare[source[content, station], station] -= amount
            if source[content, station] != ORIGIN:
                offloaded += amount
    return offloaded
