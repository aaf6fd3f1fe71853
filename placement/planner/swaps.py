"""Swaps: storing a copy where it saves more than its fill and its room cost."""

from typing import cast

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.compiled import helper, kernel, prefetch
from cellcache.heap import pop, push, replace_least
from cellcache.placement.lookup import first_holder, source_in_passing
from cellcache.placement.network import MACRO, ORIGIN
from cellcache.placement.planner.costs import Costs, cost_from, most_saving, saving, savings
from cellcache.placement.planner.popularity import (
    PopularityEstimate,
    count,
    expect,
    expect_at,
    usable_share,
)
from cellcache.placement.planner.state import (
    CacheState,
    journal_is_full,
    list_holders,
    price_of_room,
    toggle,
)

_ORIGIN = cast(int, np.int64(ORIGIN))  # A plain int would have numba compile `cost_from` twice.
NO_REQUESTER = -1
"""The requester of an item that is proposed by a plan."""

# A swap must gain this share of its saving, so that rounding never moves an item.
_LEAST_GAIN = 1e-9
_AHEAD = 8


@kernel
def rank_held(popularity: PopularityEstimate, costs: Costs, state: CacheState) -> None:
    """Bring every heap up to date, and evict the copies that do harm or cannot be used."""
    for cache in range(len(state.caches)):
        here = state.caches[cache]
        heap, held = state.heaps[here["start"] :], here["count"]
        here["count"] = 0
        for place in range(held):
            _fetch_ahead(popularity, costs, state, heap[min(place + _AHEAD, held - 1)]["entry"])
            item = heap[place]["entry"]
            density = _density(popularity, costs, state, item, cache)
            if density < 0 or usable_share(popularity, item) == 0:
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
            fill = price * cost_from(costs, cache, _ORIGIN, size)
            if not costs.shared:
                saved = expected[cache] * cost_from(costs, cache, _ORIGIN, size)
            if not state.holds[item, cache] and saved - fill > price_of_room(state, cache, size):
                most[place] = max(saved / max(size, 1), most[place])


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
    prefetch(popularity.hazard, item + 1, -1)  # The row for any station comes last.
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
        fill = (counters["price"] if near < 0 else counters["cache_price"]) * cost_from(
            costs, cache, near, size
        )
        if requester != NO_REQUESTER and len(holders) == 0 and size > state.caches[cache]["room"]:
            fill += counters["caution"] * cost_from(costs, cache, _ORIGIN, size)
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
        return source_in_passing(cache, requester)
    holder = first_holder(state.holds, item)
    # The evictions of one moment come after its fills.
    if holder == ORIGIN and state.left[item, 0] == popularity.clock[0]["now"]:
        return state.left[item, 1]
    return holder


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
    size = costs.size[item]
    if not (costs.shared or costs.limited):
        expect_at(popularity, item, cache, cache + 1, state.expected)
        return state.expected[cache] * cost_from(costs, cache, _ORIGIN, size) / max(size, 1)
    expect(popularity, item, state.expected)
    holders = state.holders[: list_holders(state, item)]
    return saving(costs, state.expected, holders, size, cache) / max(size, 1)
