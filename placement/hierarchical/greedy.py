"""Placement that sees sharing: always add the copy that gains most per byte."""

import heapq

import numpy as np
from numba import njit

from cellcache.arrays import Bools, Floats, Ints
from cellcache.placement.hierarchical.problem import Plan, Problem

_HELD_BONUS = 1 + 1e-9
_TINY = 1e-300


def greedy_plan(
    problem: Problem, worth: Floats, value: Floats | None = None, held: Bools | None = None
) -> Plan:
    """Fill the caches copy by copy, routing over the links as long as they last.

    Serving a station's demand for a content gains `value[station, content]` (by default its load)
    times `worth[source, station]`. A worth under 1 away from the diagonal makes a second copy pay.
    Ties go to what is `held[station, content]`.
    """
    plan = Plan.local(np.zeros(problem.load.shape, np.bool_))
    reachable = (problem.link > 0) | np.eye(problem.stations, dtype=np.bool_)
    _add_copies(
        problem.size,
        problem.load,
        problem.load if value is None else value,
        np.where(reachable, worth, 0.0),
        np.zeros_like(plan.holds) if held is None else held,
        np.where(problem.capacity > 0, problem.capacity, -1.0),
        problem.link + np.diag(np.full(problem.stations, np.inf)),
        plan.holds,
        plan.source,
    )
    return plan


@njit(cache=True)
def _add_copies(
    size: Floats,
    load: Floats,
    value: Floats,
    worth: Floats,
    held: Bools,
    room: Floats,
    spare: Floats,
    holds: Bools,
    source: Ints,
) -> None:
    """Lazy greedy. The heap has each content's last known gain, which is checked when on top."""
    stations = len(room)
    reached = np.zeros(stations)
    heap = [(-np.inf, content) for content in range(len(size))]
    while heap:
        content = heapq.heappop(heap)[1]
        for station in range(stations):
            server = source[station, content]
            reached[station] = worth[server, station] if server >= 0 else 0.0
        best, best_gain = -1, 0.0
        for cache in range(stations):
            if holds[cache, content] or size[content] > room[cache]:
                continue
            gain = 0.0
            for station in range(stations):
                step = worth[cache, station] - reached[station]
                if step > 0 and load[station, content] <= spare[cache, station]:
                    gain += step * value[station, content]
            if held[cache, content]:
                gain = gain * _HELD_BONUS + _TINY
            if gain > best_gain:
                best, best_gain = cache, gain
        if best < 0:
            continue
        entry = (-best_gain / max(size[content], _TINY), content)
        if not heap or entry <= heap[0]:
            holds[best, content] = True
            room[best] -= size[content]
            for station in range(stations):
                amount = load[station, content]
                if worth[best, station] > reached[station] and amount <= spare[best, station]:
                    if source[station, content] >= 0:
                        spare[source[station, content], station] += amount
                    source[station, content] = best
                    spare[best, station] -= amount
        heapq.heappush(heap, entry)
