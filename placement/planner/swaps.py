"""The planner's one move: store a copy where it saves more than its fill and its room cost."""

from typing import cast

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.compiled import helper, kernel
from cellcache.heap import pop, push, replace_least
from cellcache.placement.network import MACRO
from cellcache.placement.planner.costs import Costs, most_saving, saving, savings
from cellcache.placement.planner.interest import Interest, count, expect
from cellcache.placement.planner.shelves import (
    Shelves,
    journal_is_full,
    list_holders,
    price_of_room,
    toggle,
)
from cellcache.prefetch import prefetch

_ORIGIN = cast(int, np.int64(-1))  # A plain -1 would have numba compile `_cost` twice.
NOBODY = -1
"""The requester of an item that is offered by a plan."""

# A swap must gain this share of its saving, so that rounding never moves an item.
_LEAST_GAIN = 1e-9
_AHEAD = 8


@kernel
def rank_held(interest: Interest, costs: Costs, shelves: Shelves) -> None:
    """Bring every heap up to date, and evict the copies that do harm."""
    for cache in range(len(shelves.shelf)):
        shelf = shelves.shelf[cache]
        heap, held = shelves.heaps[shelf["start"] :], shelf["count"]
        shelf["count"] = 0
        for place in range(held):
            _fetch_ahead(interest, costs, shelves, heap[min(place + _AHEAD, held - 1)]["entry"])
            item = heap[place]["entry"]
            density = _density(interest, costs, shelves, item, cache)
            if density < 0:
                toggle(shelves, interest.clock[0]["now"], cache, item, costs.size[item])
            else:
                push(heap, shelf["count"], density, item, item)
                shelf["count"] += 1


@kernel
def promise(interest: Interest, costs: Costs, shelves: Shelves, items: Ints, most: Floats) -> None:
    """Write the most that a new copy of each item may save per byte; 0 if none can pay."""
    expected = shelves.expected
    for place, item in enumerate(items):
        _fetch_ahead(interest, costs, shelves, items[min(place + _AHEAD, len(items) - 1)])
        size, holders = costs.size[item], shelves.holders[: list_holders(shelves, item)]
        expect(interest, item, expected)
        saved = most_saving(costs, expected, holders, size)
        fetched = len(holders) == 0 and shelves.left[item, 0] != interest.clock[0]["now"]
        price, most[place] = shelves.books[0]["price"] * fetched, 0.0
        for cache in range(len(expected)):
            fill = price * _cost(costs, cache, _ORIGIN, size)
            if saved - fill > price_of_room(shelves, cache, size):
                most[place] = saved / max(size, 1)
                break


@kernel
def offer(interest: Interest, costs: Costs, shelves: Shelves, items: Ints, requesters: Ints) -> int:
    """Weigh each item in turn, until the journal is full; return how many were weighed.

    An item with a requester has just been served to that station's user, and is counted.
    """
    for place, item in enumerate(items):
        if journal_is_full(shelves):
            return place
        _fetch_ahead(interest, costs, shelves, items[min(place + _AHEAD, len(items) - 1)])
        requester, size = requesters[place], costs.size[item]
        if requester != NOBODY:
            count(interest, item, requester)
            if shelves.holds[item, requester]:
                continue
        shelves.books[0]["offers"] += 1
        open_to_more = _weigh(interest, costs, shelves, item, requester)
        while open_to_more:
            cache = _best_cache(shelves, size)
            if cache < 0:
                break
            shelf = shelves.shelf[cache]
            shelf["last_offer"] = shelves.books[0]["offers"]
            if _make_room(interest, costs, shelves, cache, size, shelves.worth[cache]):
                if _source(interest, shelves, item, requester, cache) < 0:
                    shelves.books[0]["budget"] -= size
                heap = shelves.heaps[shelf["start"] :]
                push(heap, shelf["count"], shelves.saved[cache] / max(size, 1), item, item)
                shelf["count"] += 1
                toggle(shelves, interest.clock[0]["now"], cache, item, size)
                open_to_more = _weigh(interest, costs, shelves, item, requester)
    return len(items)


@helper
def _fetch_ahead(interest: Interest, costs: Costs, shelves: Shelves, item: int) -> None:
    """With millions of items, waiting for memory is most of the time."""
    prefetch(interest.counts, item)
    prefetch(interest.local, item)
    prefetch(costs.size, item)
    prefetch(shelves.holds, item)


@helper
def _weigh(interest: Interest, costs: Costs, shelves: Shelves, item: int, requester: int) -> bool:
    """Write what a new copy saves in each cache, and its worth: that less its fill.

    Returns False, and writes nothing, if no cache's room is cheap enough.
    """
    books, size, expected = shelves.books[0], costs.size[item], shelves.expected
    holders = shelves.holders[: list_holders(shelves, item)]
    expect(interest, item, expected)
    cheapest_room = np.inf
    for cache in range(len(expected)):
        if not shelves.holds[item, cache]:
            cheapest_room = min(cheapest_room, price_of_room(shelves, cache, size))
    if most_saving(costs, expected, holders, size) <= cheapest_room:
        return False
    savings(costs, expected, holders, size, shelves.saved)
    source = _source(interest, shelves, item, requester, MACRO)
    for cache in range(len(expected)):
        near = cache if cache == requester else source
        fill = (books["price"] if near < 0 else books["cache_price"]) * _cost(
            costs, cache, near, size
        )
        if requester != NOBODY and len(holders) == 0 and size > shelves.shelf[cache]["room"]:
            fill += books["caution"] * _cost(costs, cache, _ORIGIN, size)
        barred = shelves.holds[item, cache] or (near < 0 and size > books["budget"])
        shelves.worth[cache] = 0 if barred else shelves.saved[cache] * (1 - _LEAST_GAIN) - fill
    return True


@helper
def _best_cache(shelves: Shelves, size: int) -> int:
    """Of those not yet tried in this offer, where the item weighed last gains most; or -1."""
    best, best_gain = -1, 0.0
    for cache in range(len(shelves.shelf)):
        untried = shelves.shelf[cache]["last_offer"] != shelves.books[0]["offers"]
        if untried and shelves.worth[cache] > best_gain:
            gain = shelves.worth[cache] - price_of_room(shelves, cache, size)
            if gain > best_gain:
                best, best_gain = cache, gain
    return best


@helper
def _source(interest: Interest, shelves: Shelves, item: int, requester: int, cache: int) -> int:
    """Where a copy for `cache` comes from; -1 for the origin."""
    if requester != NOBODY:
        return cache if cache == requester else MACRO
    for holder in range(len(shelves.shelf)):
        if shelves.holds[item, holder]:
            return holder
    return shelves.left[item, 1] if shelves.left[item, 0] == interest.clock[0]["now"] else -1


@helper
def _cost(costs: Costs, cache: int, source: int, size: int) -> float:
    return costs.per_byte[cache, source] * size + costs.per_miss * (source < 0)


@helper
def _make_room(
    interest: Interest, costs: Costs, shelves: Shelves, cache: int, size: int, worth: float
) -> bool:
    """Evict the least useful items until `size` fits, if each saves less per byte than `worth`.

    Comparing per byte, whatever scrap of room is free, keeps two items from ousting each other.
    """
    shelf = shelves.shelf[cache]
    heap, kept, lacking = shelves.heaps[shelf["start"] :], shelf["count"], size - shelf["room"]
    while lacking > 0:
        item = heap[0]["entry"]
        density = _density(interest, costs, shelves, item, cache)
        if density > heap[0]["key"]:
            replace_least(heap, kept, density, item, item)
            continue
        if density * size >= worth:
            break
        lacking -= costs.size[item]
        pop(heap, kept)
        kept -= 1
        heap[kept]["key"], heap[kept]["entry"] = density, item
    for place in range(kept, shelf["count"]):
        item = heap[place]["entry"]
        if lacking > 0:
            push(heap, place, heap[place]["key"], item, item)
        else:
            toggle(shelves, interest.clock[0]["now"], cache, item, costs.size[item])
    if lacking <= 0:
        shelf["count"] = kept
    return lacking <= 0


@helper
def _density(interest: Interest, costs: Costs, shelves: Shelves, item: int, cache: int) -> float:
    """What a held copy saves per byte."""
    size, holders = costs.size[item], shelves.holders[: list_holders(shelves, item)]
    expect(interest, item, shelves.expected)
    return saving(costs, shelves.expected, holders, size, cache) / max(size, 1)
