"""Moves: giving up a copy for better ones elsewhere, which no single swap would find.

A favourite in the macro cache may be better off in every cell, though no one cell gains enough by
it while the macro copy stays.
"""

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.compiled import helper, kernel
from cellcache.heap import pop, push
from cellcache.placement.planner.costs import Costs, saving, savings
from cellcache.placement.planner.popularity import PopularityEstimate, expect
from cellcache.placement.planner.state import (
    CacheState,
    list_holders,
    price_of_room,
    toggle,
)

# Shares of what the new room costs. Items of unequal size do not trade places exactly.
_LEAST_MOVE_GAIN, _LEAST_UNEQUAL_GAIN = 1e-3, 0.25


@kernel
def start_move(popularity: PopularityEstimate, costs: Costs, state: CacheState, items: Ints) -> int:
    """Give up a copy of the first of `items` that is sure to gain by it. Returns its place."""
    for place, item in enumerate(items):
        for cache in range(len(state.caches)):
            if (
                state.holds[item, cache]
                and _move_gains(popularity, costs, state, item, cache)[0] > 0
            ):
                give_up(popularity, costs, state, item, cache)
                return place
    return len(items)


@kernel
def give_up(
    popularity: PopularityEstimate, costs: Costs, state: CacheState, item: int, cache: int
) -> None:
    """Evict a copy. The next attempt, which should be of that item, passes over its cache."""
    here = state.caches[cache]
    heap, depth = state.heaps[here["start"] :], 0
    while heap[depth]["entry"] != item:
        depth += 1
    push(heap, depth, -np.inf, item, item)
    pop(heap, here["count"])
    here["count"] -= 1
    toggle(state, popularity.clock[0]["now"], cache, item, costs.size[item])
    here["last_attempt"] = state.counters[0]["attempts"] + 1


@kernel
def bound_moves(
    popularity: PopularityEstimate,
    costs: Costs,
    state: CacheState,
    items: Ints,
    caches: Ints,
    most: Floats,
) -> None:
    """Write the most that each copy may gain by a move and by the changes that follow from it."""
    for place, item in enumerate(items):
        most[place] = _move_gains(popularity, costs, state, item, caches[place])[1]


@kernel
def total_saving(
    popularity: PopularityEstimate, costs: Costs, state: CacheState, items: Ints
) -> float:
    """What all the copies of `items` save together."""
    total = 0.0
    for item in items:
        expect(popularity, item, state.expected)
        for copies in range(list_holders(state, item)):
            others, cache = state.holders[:copies], state.holders[copies]
            total += saving(costs, state.expected, others, costs.size[item], cache)
    return total


@helper
def _move_gains(
    popularity: PopularityEstimate, costs: Costs, state: CacheState, item: int, cache: int
) -> tuple[float, float]:
    """The item takes its best other places. Returns a sure gain, and a hopeful one.

    In the first, the best item that it ousts takes its own place. In the second, that place is
    worth as much to some other item as the least that the cache holds now.
    """
    size = costs.size[item]
    copies = _take_out(popularity, state, item, cache)
    gain = -saving(costs, state.expected, state.holders[:copies], size, cache)
    dearest, dearest_room = cache, 0.0
    for taken in range(copies, len(state.caches) - 1):
        other, other_gain = _best_other(costs, state, taken, size, cache)
        if other == cache:
            break
        state.holders[taken] = other
        gain += other_gain
        if price_of_room(state, other, size) > dearest_room:
            dearest, dearest_room = other, price_of_room(state, other, size)
    if dearest == cache:
        return 0.0, 0.0
    hopeful = gain + size * state.heaps[state.caches[cache]["start"]]["key"]
    ousted = state.heaps[state.caches[dearest]["start"]]["entry"]
    ousted_size = max(costs.size[ousted], 1)
    if not state.holds[ousted, cache]:
        holders = state.holders[: _take_out(popularity, state, ousted, dearest)]
        saved = saving(costs, state.expected, holders, ousted_size, cache) / ousted_size
        gain += size * (saved - state.counters[0]["cache_price"] * costs.per_byte[cache, dearest])
    least = _LEAST_MOVE_GAIN if ousted_size == size else _LEAST_UNEQUAL_GAIN
    return gain - dearest_room * least, hopeful


@helper
def _take_out(popularity: PopularityEstimate, state: CacheState, item: int, cache: int) -> int:
    """Lay out an item's expected requests and its holders but `cache`; return their number."""
    expect(popularity, item, state.expected)
    state.holds[item, cache] = False
    copies = list_holders(state, item)
    state.holds[item, cache] = True
    return copies


@helper
def _best_other(
    costs: Costs, state: CacheState, copies: int, size: int, cache: int
) -> tuple[int, float]:
    """The best place for one more copy of the item laid out, and its gain. `cache` if none."""
    holders, best, best_gain = state.holders[:copies], cache, 0.0
    savings(costs, state.expected, holders, size, state.saved)
    state.saved[cache] = -np.inf
    for holder in holders:
        state.saved[holder] = -np.inf
    for other in range(len(state.caches)):
        gain = state.saved[other]
        gain -= state.counters[0]["cache_price"] * costs.per_byte[other, cache] * size
        gain -= price_of_room(state, other, size)
        if gain > best_gain:
            best, best_gain = other, gain
    return best, best_gain
