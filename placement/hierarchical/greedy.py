"""Placement that sees sharing: always add the copy that gains most per byte."""

from typing import NamedTuple, Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import helper, kernel
from cellcache.heap import PLACE, Heap, pop, push, replace_least
from cellcache.placement.hierarchical.problem import HierarchicalProblem, Placement
from cellcache.placement.network import ORIGIN

_HELD_BONUS = 1 + 1e-9
_TINY = 1e-300


class Packing(NamedTuple):
    """A plan in the making and what it leaves free, for compiled code to change in place.

    Matrices are `[content, station]` here and in `Ranking`, so that a content lies in one place.
    """

    size: Floats
    load: Floats
    holds: Bools
    source: Ints
    room: Floats
    spare: Floats

    @classmethod
    def of(cls, problem: HierarchicalProblem, plan: Placement) -> Self:
        room = np.where(problem.capacity > 0, problem.room(plan), -1.0)
        load, holds, source = problem.load.T.copy(), plan.holds.T.copy(), plan.source.T.copy()
        return cls(problem.size.copy(), load, holds, source, room, problem.spare(plan))

    def plan(self) -> Placement:
        return Placement(self.holds.T.copy(), self.source.T.copy())


class Ranking(NamedTuple):
    """What the greedy goes by, and its working space."""

    value: Floats
    worth: Floats
    held: Bools
    heap: Heap
    reached: Floats
    """Per station: the worth of its present source for the content in hand."""

    @classmethod
    def of(cls, value: Floats, worth: Floats, held: Bools | None = None) -> Self:
        held = np.zeros(value.shape, np.bool_) if held is None else held
        heap = np.zeros(value.shape[1], PLACE)
        return cls(value.T.copy(), worth.copy(), held.T.copy(), heap, np.zeros(len(worth)))


def even_worth(stations: int) -> Floats:
    """Remote hits count all but fully: a copy then goes to the cell that asks for it most."""
    return np.where(np.eye(stations), 1, 0.999)


def greedy_plan(
    problem: HierarchicalProblem,
    worth: Floats,
    value: Floats | None = None,
    held: Bools | None = None,
) -> Placement:
    """Fill the caches copy by copy, routing over the links as long as they last.

    Serving a station's demand for a content gains `value[station, content]` (by default its load)
    times `worth[source, station]`. A worth under 1 away from the diagonal makes a second copy pay.
    Ties go to what is `held[station, content]`.
    """
    packing = Packing.of(problem, Placement.local(np.zeros(problem.load.shape, np.bool_)))
    value = problem.load if value is None else value
    add_copies(packing, Ranking.of(value, worth * (problem.reach > 0), held), len(problem.size))
    return packing.plan()


@kernel
def add_copies(packing: Packing, ranking: Ranking, contents: int) -> None:
    """Lazy greedy over the first `contents`: a gain is worked out anew only when it is on top."""
    heap = ranking.heap
    for content in range(contents):
        push(heap, content, -np.inf, content, content)
    while contents:
        content = heap[0]["entry"]
        cache, gain = _best_copy(packing, ranking, content)
        if cache < 0:
            pop(heap, contents)
            contents -= 1
            continue
        replace_least(heap, contents, -gain / (packing.size[content] + _TINY), content, content)
        if heap[0]["entry"] == content:
            _store(packing, ranking, content, cache)


@helper
def _best_copy(packing: Packing, ranking: Ranking, content: int) -> tuple[int, float]:
    """The cache where one more copy gains most, or -1, and that gain."""
    size, load, holds, source, room, spare = packing
    value, worth, held, _, reached = ranking
    for station in range(len(room)):
        server = source[content, station]
        reached[station] = 0.0 if server == ORIGIN else worth[server, station]
    best, best_gain = -1, 0.0
    for cache in range(len(room)):
        if holds[content, cache] or size[content] > room[cache]:
            continue
        gain = 0.0
        for station in range(len(room)):
            step = worth[cache, station] - reached[station]
            moves = (step > 0) & (load[content, station] <= spare[cache, station])
            gain += step * value[content, station] * moves
        if held[content, cache]:
            gain = gain * _HELD_BONUS + _TINY
        if gain > best_gain:
            best, best_gain = cache, gain
    return best, best_gain


@helper
def _store(packing: Packing, ranking: Ranking, content: int, cache: int) -> None:
    """Add the copy, and move to it the stations that `_best_copy` counted."""
    size, load, holds, source, room, spare = packing
    holds[content, cache] = True
    room[cache] -= size[content]
    for station in range(len(room)):
        amount = load[content, station]
        better = ranking.worth[cache, station] > ranking.reached[station]
        if station == cache or (better and 0 < amount <= spare[cache, station]):
            if source[content, station] != ORIGIN:
                spare[source[content, station], station] += amount
            source[content, station] = cache
            spare[cache, station] -= amount
