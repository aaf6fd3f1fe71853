"""Simulated annealing whose move takes a few contents out and greedily puts them back."""

import math

import numpy as np

from cellcache.arrays import Bools, Ints
from cellcache.compiled import helper, kernel
from cellcache.placement.hierarchical.greedy import Packing, Ranking, add_copies
from cellcache.placement.hierarchical.problem import ORIGIN, Plan, Problem

_MOST_PICKED = 10


def anneal(problem: Problem, plan: Plan, rounds: int, heat: float, seed: int) -> Plan:
    """The best plan met in `rounds` moves from `plan`. Early contents are moved more often.

    At first a move that loses about `heat` of load may be kept; this fades to nothing.
    """
    best, current, trial = (Packing.of(problem, plan) for _ in range(3))
    ranking = Ranking.of(problem.load, np.eye(problem.stations))
    picked = np.zeros(min(_MOST_PICKED, len(problem.size)), np.int64)
    dice = np.random.default_rng(seed).integers(2**63, size=1)
    _anneal(current, trial, ranking, picked, best.holds, best.source, rounds, heat, dice)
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
    heat: float,
    dice: Ints,
) -> None:
    """A move is tried in the first rows of `trial`, which stand for the `picked` contents."""
    contents, stations = current.load.shape
    above_best = 0.0
    for done in range(rounds):
        count = 1 + int(_roll(dice) * len(picked))
        emptied = int(_roll(dice) * 2 * stations)  # half the time, no station
        _pick(picked, count, current.holds, emptied, dice)
        lost = _take_out(current, trial, picked, count, emptied, dice)
        _shake(ranking, trial, count, dice)
        if _roll(dice) < 0.7:
            _route_at_random(trial, count, dice)
        add_copies(trial, ranking, count)
        gain = _route_at_random(trial, count, dice) - lost
        if gain < heat * (1 - done / rounds) * math.log(1 - _roll(dice)):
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
def _roll(dice: Ints) -> float:
    """Uniform in [0, 1), from the top bits of Knuth's linear congruential generator."""
    dice[0] = dice[0] * 6364136223846793005 + 1442695040888963407
    return (dice[0] >> 11) / 2.0**53 + 0.5


@helper
def _pick(picked: Ints, count: int, holds: Bools, emptied: int, dice: Ints) -> None:
    """Draw `count` different contents, with a liking for those at the station to be `emptied`."""
    contents, stations = holds.shape
    drawn, choosy_tries = 0, 3 * count if emptied < stations else 0
    while drawn < count:
        picked[drawn] = int(contents * _roll(dice) * _roll(dice))
        choosy_tries -= 1
        wanted = choosy_tries < 0 or drawn == 0 or holds[picked[drawn], emptied]
        for earlier in range(drawn):
            wanted &= picked[earlier] != picked[drawn]
        drawn += wanted


@helper
def _take_out(
    current: Packing, trial: Packing, picked: Ints, count: int, emptied: int, dice: Ints
) -> float:
    """Give `trial` the picked contents, without routes and some copies. Return their offload."""
    _copy_what_is_free(current, trial)
    dropped_share, offloaded = _roll(dice), 0.0
    for at in range(count):
        content = picked[at]
        trial.size[at] = current.size[content]
        for station in range(len(trial.room)):
            amount = trial.load[at, station] = current.load[content, station]
            if current.source[content, station] != ORIGIN:
                trial.spare[current.source[content, station], station] += amount
                offloaded += amount
            kept = current.holds[content, station]
            if kept and (station == emptied or _roll(dice) < dropped_share):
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
def _shake(ranking: Ranking, trial: Packing, count: int, dice: Ints) -> None:
    """Draw how much each content, and a remote hit from each cache, counts in this move."""
    stations = len(trial.room)
    for content in range(count):
        luck = 0.1 + _roll(dice)
        for station in range(stations):
            ranking.value[content, station] = luck * trial.load[content, station]
    least_worth = _roll(dice)
    for cache in range(stations):
        worth = least_worth + (1 - least_worth) * _roll(dice)
        for station in range(stations):
            ranking.worth[cache, station] = 1.0 if cache == station else worth


@helper
def _route_at_random(trial: Packing, count: int, dice: Ints) -> float:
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
                        if _roll(dice) * able < 1:
                            source[content, station] = cache
            if able:
                spare[source[content, station], station] -= amount
            if source[content, station] != ORIGIN:
                offloaded += amount
    return offloaded
