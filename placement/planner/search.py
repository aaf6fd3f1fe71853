"""The planner's local search: swaps, and moves.

A swap stores a copy where it saves more than its fill and its room cost. A move gives up a copy
for better ones elsewhere, which no single swap would find: a favourite in the macro cache may be
better off in every cell, though no one cell gains enough by it while the macro copy stays.
"""

from typing import cast

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.compiled import helper, kernel, prefetch
from cellcache.heap import pop, push, replace_least
from cellcache.placement.network import MACRO, ORIGIN
from cellcache.placement.planner.costs import Costs, most_saving, saving, savings
from cellcache.placement.planner.popularity import PopularityEstimate, count, expect
from cellcache.placement.planner.state import (
    CacheState,
    journal_is_full,
    list_holders,
    price_of_room,
    toggle,
)

_ORIGIN = cast(int, np.int64(ORIGIN))  # A plain int would have numba compile `_cost` twice.
NO_REQUESTER = -1
"""The requester of an item that is proposed by a plan."""

# A swap must gain this share of its saving, so that rounding never moves an item.
_LEAST_GAIN = 1e-9
_AHEAD = 8

# Shares of what the new room costs. Items of unequal size do not trade places exactly.
_LEAST_MOVE_GAIN, _LEAST_UNEQUAL_GAIN = 1e-3, 0.25


@kernel
def rank_held(popularity: PopularityEstimate, costs: Costs, state: CacheState) -> None:
    """Bring every heap up to date, and evict the copies that do harm."""
    for cache in range(len(state.caches)):
        here = state.caches[cache]
        heap, held = state.heaps[here["start"] :], here["count"]
        here["count"] = 0
        for place in range(held):
            _fetch_ahead(popularity, costs, state, heap[min(place + _AHEAD, held - 1)]["entry"])
            item = heap[place]["entry"]
            density = _density(popularity, costs, state, item, cache)
            if density < 0:
                toggle(state, popularity.clock[0]["now"], cache, item, costs.size[item])
            else:
                push(heap, here["count"], density, item, item)
                here["count"] += 1


@kernel
def bound_savings(
    popularity: PopularityEstimate, costs: Costs, state: CacheState, items: Ints, most: Floats
) -> None:
    """Write the most that a new copy of each item may save per byte; 0 if none can pay."""
    expected = state.expected
    for place, item in enumerate(items):
        _fetch_ahead(popularity, costs, state, items[min(place + _AHEAD, len(items) - 1)])
        size, holders = costs.size[item], state.holders[: list_holders(state, item)]
        expect(popularity, item, expected)
        saved = most_saving(costs, expected, holders, size)
        fetched = len(holders) == 0 and state.left[item, 0] != popularity.clock[0]["now"]
        price, most[place] = state.counters[0]["price"] * fetched, 0.0
        for cache in range(len(expected)):
            fill = price * _cost(costs, cache, _ORIGIN, size)
            if saved - fill > price_of_room(state, cache, size):
                most[place] = saved / max(size, 1)
                break


@kernel
def admit(
    popularity: PopularityEstimate, costs: Costs, state: CacheState, items: Ints, requesters: Ints
) -> int:
    """Weigh each item in turn, until the journal is full; return how many were weighed.

    An item with a requester has just been served to that station's user, and is counted.
    """
    for place, item in enumerate(items):
        if journal_is_full(state):
            return place
        _fetch_ahead(popularity, costs, state, items[min(place + _AHEAD, len(items) - 1)])
        requester, size = requesters[place], costs.size[item]
        if requester != NO_REQUESTER:
            count(popularity, item, requester)
            if state.holds[item, requester]:
                continue
        state.counters[0]["attempts"] += 1
        open_to_more = _weigh(popularity, costs, state, item, requester)
        while open_to_more:
            cache = _best_cache(state, size)
            if cache < 0:
                break
            here = state.caches[cache]
            here["last_attempt"] = state.counters[0]["attempts"]
            if _make_room(popularity, costs, state, cache, size, state.worth[cache]):
                if _source(popularity, state, item, requester, cache) < 0:
                    state.counters[0]["budget"] -= size
                heap = state.heaps[here["start"] :]
                push(heap, here["count"], state.saved[cache] / max(size, 1), item, item)
                here["count"] += 1
                toggle(state, popularity.clock[0]["now"], cache, item, size)
                open_to_more = _weigh(popularity, costs, state, item, requester)
    return len(items)


@helper
def _fetch_ahead(
    popularity: PopularityEstimate, costs: Costs, state: CacheState, item: int
) -> None:
    """With millions of items, waiting for memory is most of the time."""
    prefetch(popularity.counts, item)
    prefetch(popularity.local, item)
    prefetch(costs.size, item)
    prefetch(state.holds, item)


@helper
def _weigh(
    popularity: PopularityEstimate, costs: Costs, state: CacheState, item: int, requester: int
) -> bool:
    """Write what a new copy saves in each cache, and its worth: that less its fill.

    Returns False, and writes nothing, if no cache's room is cheap enough.
    """
    counters, size, expected = state.counters[0], costs.size[item], state.expected
    holders = state.holders[: list_holders(state, item)]
    expect(popularity, item, expected)
    cheapest_room = np.inf
    for cache in range(len(expected)):
        if not state.holds[item, cache]:
            cheapest_room = min(cheapest_room, price_of_room(state, cache, size))
    if most_saving(costs, expected, holders, size) <= cheapest_room:
        return False
    savings(costs, expected, holders, size, state.saved)
    source = _source(popularity, state, item, requester, MACRO)
    for cache in range(len(expected)):
        near = cache if cache == requester else source
        fill = (counters["price"] if near < 0 else counters["cache_price"]) * _cost(
            costs, cache, near, size
        )
        if requester != NO_REQUESTER and len(holders) == 0 and size > state.caches[cache]["room"]:
            fill += counters["caution"] * _cost(costs, cache, _ORIGIN, size)
        barred = state.holds[item, cache] or (near < 0 and size > counters["budget"])
        state.worth[cache] = 0 if barred else state.saved[cache] * (1 - _LEAST_GAIN) - fill
    return True


@helper
def _best_cache(state: CacheState, size: int) -> int:
    """Of those not yet tried in this attempt, where the item weighed last gains most; or -1."""
    best, best_gain = -1, 0.0
    for cache in range(len(state.caches)):
        untried = state.caches[cache]["last_attempt"] != state.counters[0]["attempts"]
        if untried and state.worth[cache] > best_gain:
            gain = state.worth[cache] - price_of_room(state, cache, size)
            if gain > best_gain:
                best, best_gain = cache, gain
    return best


@helper
def _source(
    popularity: PopularityEstimate, state: CacheState, item: int, requester: int, cache: int
) -> int:
    """Where a copy for `cache` comes from; -1 for the origin."""
    if requester != NO_REQUESTER:
        return cache if cache == requester else MACRO
    for holder in range(len(state.caches)):
        if state.holds[item, holder]:
            return holder
    return state.left[item, 1] if state.left[item, 0] == popularity.clock[0]["now"] else -1


@helper
def _cost(costs: Costs, cache: int, source: int, size: int) -> float:
    return costs.per_byte[cache, source] * size + costs.per_miss * (source < 0)


@helper
def _make_room(
    popularity: PopularityEstimate,
    costs: Costs,
    state: CacheState,
    cache: int,
    size: int,
    worth: float,
) -> bool:
    """Evict the least useful items until `size` fits, if each saves less per byte than `worth`.

    Comparing per byte, whatever scrap of room is free, keeps two items from ousting each other.
    """
    here = state.caches[cache]
    heap, kept, lacking = state.heaps[here["start"] :], here["count"], size - here["room"]
    while lacking > 0:
        item = heap[0]["entry"]
        density = _density(popularity, costs, state, item, cache)
        if density > heap[0]["key"]:
            replace_least(heap, kept, density, item, item)
            continue
        if density * size >= worth:
            break
        lacking -= costs.size[item]
        pop(heap, kept)
        kept -= 1
        heap[kept]["key"], heap[kept]["entry"] = density, item
    for place in range(kept, here["count"]):
        item = heap[place]["entry"]
        if lacking > 0:
            push(heap, place, heap[place]["key"], item, item)
        else:
            toggle(state, popularity.clock[0]["now"], cache, item, costs.size[item])
    if lacking <= 0:
        here["count"] = kept
    return lacking <= 0


@helper
def _density(
    popularity: PopularityEstimate, costs: Costs, state: CacheState, item: int, cache: int
) -> float:
    """What a held copy saves per byte."""
    size, holders = costs.size[item], state.holders[: list_holders(state, item)]
    expect(popularity, item, state.expected)
    return saving(costs, state.expected, holders, size, cache) / max(size, 1)


@kernel
def start_move(popularity: PopularityEstimate, costs: Costs, state: CacheState, items: Ints) -> int:
    """Evict a copy of the first of `items` that should move, and return its place in `items`.

    The next attempt, which should be of that item, passes over the cache that it left.
    """
    for place, item in enumerate(items):
        for cache in range(len(state.caches)):
            if state.holds[item, cache] and _move_pays(popularity, costs, state, item, cache):
                here = state.caches[cache]
                heap, depth = state.heaps[here["start"] :], 0
                while heap[depth]["entry"] != item:
                    depth += 1
                push(heap, depth, -np.inf, item, item)
                pop(heap, here["count"])
                here["count"] -= 1
                toggle(state, popularity.clock[0]["now"], cache, item, costs.size[item])
                here["last_attempt"] = state.counters[0]["attempts"] + 1
                return place
    return len(items)


@helper
def _move_pays(
    popularity: PopularityEstimate, costs: Costs, state: CacheState, item: int, cache: int
) -> bool:
    """The item takes its best other places, and the best item that it ousts takes its own."""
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
        return False
    ousted = state.heaps[state.caches[dearest]["start"]]["entry"]
    ousted_size = max(costs.size[ousted], 1)
    if not state.holds[ousted, cache]:
        holders = state.holders[: _take_out(popularity, state, ousted, dearest)]
        saved = saving(costs, state.expected, holders, ousted_size, cache) / ousted_size
        gain += size * (saved - state.counters[0]["cache_price"] * costs.per_byte[cache, dearest])
    return gain > dearest_room * (_LEAST_MOVE_GAIN if ousted_size == size else _LEAST_UNEQUAL_GAIN)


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
