"""Stores copies in lone cells where they pay: at a plan, and after each request."""

import math
from typing import Any, NamedTuple

from cellcache.arrays import Floats, Ints
from cellcache.compiled import helper, kernel
from cellcache.heap import Heap, pop, push
from cellcache.placement.lookup import source_among_lone_cells
from cellcache.placement.network import ORIGIN
from cellcache.placement.planner.lone.state import (
    SPARE_LINES,
    LoneState,
    evict,
    make_room,
    place_of,
    store,
)
from cellcache.placement.planner.lone.values import (
    correction_of,
    from_network,
    from_own_requests,
    key_of,
    key_of_copy,
    miss_cost,
    rank,
)
from cellcache.placement.planner.popularity import (
    PopularityEstimate,
    count,
    usable_share,
)

_CACHEFULS_WEIGHED = 2
"""Of the network's leading items. Later ones could only fill the scraps of room that are left."""
_COPIES_RANKED_PER_REQUEST = 32
_LEAST_GAIN = 1e-9
_BETWEEN_PLANS = 2**62
"""In place of a plan's number. No item is marked with it."""


class Renewed(NamedTuple):
    """The cells to plan. The own entries of the k-th lie between `bounds[k]` and the next."""

    stations: Ints
    bounds: Ints
    item: Ints
    rate: Floats
    """In the coming slot and in the time that a copy stays."""
    leading: Ints
    """The network's items, by falling saving per byte."""


@kernel
def plan_cells(
    popularity: PopularityEstimate, state: LoneState, renewed: Renewed, first: int, candidates: Heap
) -> int:
    """Plan the cells from the `first` on, until the journal is full. Returns the next."""
    terms = state.terms[0]
    for k in range(first, len(renewed.stations)):
        if terms["lines"] >= SPARE_LINES:
            return k
        station = renewed.stations[k]
        cell = state.cells[station]
        if not cell["places"]:
            continue
        terms["plans"] += 1
        for entry in range(renewed.bounds[k], renewed.bounds[k + 1]):
            state.items[renewed.item[entry]]["own"] = renewed.rate[entry]
            state.items[renewed.item[entry]]["mark"] = terms["plans"]
        for copy in state.copies[cell["start"] : cell["start"] + cell["count"]]:
            copy["correction"] = correction_of(
                popularity, state, cell, copy["item"], terms["plans"]
            )
            state.items[copy["item"]]["mark"] = -terms["plans"]
        for place in range(cell["start"] + cell["count"] - 1, cell["start"] - 1, -1):
            if usable_share(popularity, state.copies[place]["item"]) == 0:
                evict(popularity, state, station, place)
        rank(popularity, state, cell)

        waiting = 0
        for item in renewed.item[renewed.bounds[k] : renewed.bounds[k + 1]]:
            waiting = _propose(popularity, state, cell, item, candidates, waiting)
        unweighed = _CACHEFULS_WEIGHED * float(cell["capacity"])
        for item in renewed.leading:
            if abs(state.items[item]["mark"]) != terms["plans"]:
                waiting = _propose(popularity, state, cell, item, candidates, waiting)
                if state.size[item] <= cell["capacity"]:
                    unweighed -= state.size[item]
                if unweighed < 0:
                    break
        for left in range(waiting, 0, -1):
            key = -candidates[0]["key"]
            _fill(popularity, state, station, pop(candidates, left), key)
    return len(renewed.stations)


@helper
def _propose(
    popularity: PopularityEstimate,
    state: LoneState,
    cell: Any,
    item: int,
    candidates: Heap,
    waiting: int,
) -> int:
    """Add an item to the heap of `waiting` ones, if it may pay. Returns their new number."""
    plan, size = state.terms[0]["plans"], state.size[item]
    if state.items[item]["mark"] == -plan or size > cell["capacity"]:
        return waiting
    correction = correction_of(popularity, state, cell, item, plan)
    key = key_of(state, cell, item, from_network(popularity, state, cell, item) + correction)
    if key <= (cell["least"] if size > cell["room"] else 0.0):
        return waiting
    push(candidates, waiting, -key, item, item)
    return waiting + 1


@helper
def _fill(
    popularity: PopularityEstimate, state: LoneState, station: int, item: int, key: float
) -> None:
    """Store a copy that saves `key` per byte, if that is more than its fill and its room cost."""
    terms, cell, size = state.terms[0], state.cells[station], state.size[item]
    is_from_origin = source_among_lone_cells(state.copies_of, item) == ORIGIN
    fill = terms["cache_price"] * cell["hop"] * size
    if is_from_origin:
        fill = terms["price"] * miss_cost(state, cell, size)
        if size > terms["budget"]:
            return
    worth = key * max(size, 1) * (1 - _LEAST_GAIN) - fill
    if make_room(popularity, state, station, size, worth):
        copy = state.copies[store(popularity, state, station, item, key)]
        copy["correction"] = correction_of(popularity, state, cell, item, terms["plans"])
        if is_from_origin:
            terms["budget"] -= size


@kernel
def follow_requests(
    popularity: PopularityEstimate,
    state: LoneState,
    stations: Ints,
    items: Ints,
    first: int,
    may_keep: bool,
) -> int:
    """Take in the requests from the `first` on, until the journal is full. Returns the next."""
    clock = popularity.clock[0]
    for request in range(first, len(items)):
        if state.terms[0]["lines"] >= SPARE_LINES:
            return request
        station, item = stations[request], items[request]
        cell = state.cells[station]
        count(popularity, item, 0)
        age = clock["now"] - cell["counted_at"]
        cell["requests"] = cell["requests"] * math.exp(-age * clock["slow_fading"]) + 1
        cell["counted_at"] = clock["now"]
        cell["unranked"] += _COPIES_RANKED_PER_REQUEST
        # The request's hazard for its own cell, which `_of_others` has put second.
        hazard = popularity.incoming[request, 1] if len(popularity.left) else state.hazard[0]
        place = place_of(state, cell, item)
        if place < 0 and may_keep and max(state.size[item], 1) <= cell["capacity"]:
            place = _keep(popularity, state, station, item, hazard)
        if place >= 0:
            copy = state.copies[place]
            age = clock["now"] - copy["counted_at"]
            copy["fast"] = copy["fast"] * math.exp(-age * clock["fast_fading"]) + 1
            copy["counted_at"] = clock["now"]
            for k in range(len(hazard)):
                state.hazard[place, k] = hazard[k]
            copy["key"] = key_of_copy(popularity, state, cell, place)
            cell["least"] = min(cell["least"], copy["key"])
    return len(items)


@helper
def _keep(
    popularity: PopularityEstimate, state: LoneState, station: int, item: int, hazard: Floats
) -> int:
    """Store an item that has just been fetched, if it pays. Returns its place, or -1."""
    cell, size = state.cells[station], state.size[item]
    if cell["unranked"] >= cell["count"]:
        rank(popularity, state, cell)
    correction = correction_of(popularity, state, cell, item, _BETWEEN_PLANS)
    expected = max(from_network(popularity, state, cell, item) + correction, 0.0)
    expected += from_own_requests(popularity, state, 1.0, hazard, 0) * usable_share(
        popularity, item
    )
    key = key_of(state, cell, item, expected)
    worth = key * max(size, 1) * (1 - _LEAST_GAIN)
    if size > cell["room"]:
        worth -= state.terms[0]["caution"] * miss_cost(state, cell, size)
    if not make_room(popularity, state, station, size, worth):
        return -1
    place = store(popularity, state, station, item, key)
    state.copies[place]["correction"] = correction
    return place
