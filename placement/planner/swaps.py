"""The planner's one move: store a copy where it saves more than its fill and its room cost."""

from typing import cast

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.placement.network import MACRO
from cellcache.placement.planner.compiled import helper, kernel
from cellcache.placement.planner.costs import Costs, most_saving, saving
from cellcache.placement.planner.heap import pop, push, replace_least
from cellcache.placement.planner.interest import Interest, count, expect
from cellcache.placement.planner.shelves import (
    Shelves,
    journal_is_full,
    list_holders,
    price_of_room,
    toggle,
)

_ORIGIN = cast(int, np.int64(-1))  # A plain -1 would have numba compile `_cost` twice.
NOBODY = -1
"""The requester of an item that is offered by a plan."""

# A swap must gain this share of its saving, so that rounding never moves an item.
_LEAST_GAIN = 1e-9


@kernel
def rank_held(interest: Interest, costs: Costs, shelves: Shelves) -> None:
    """Bring every heap up to date, and evict the copies that do harm."""
    for cache in range(len(shelves.shelf)):
        shelf = shelves.shelf[cache]
        heap, held = shelves.heaps[shelf["start"] :], shelf["count"]
        shelf["count"] = 0
        for place in range(held):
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
        requester, size = requesters[place], costs.size[item]
        if requester != NOBODY:
            count(interest, item, requester)
            if shelves.holds[item, requester]:
                continue
        shelves.books[0]["offers"] += 1
        while True:
            cache, saved, worth = _best_cache(interest, costs, shelves, item, requester)
            if cache < 0:
                break
            shelf = shelves.shelf[cache]
            shelf["last_offer"] = shelves.books[0]["offers"]
            if _make_room(interest, costs, shelves, cache, size, worth):
                if _source(interest, shelves, item, requester, cache) < 0:
                    shelves.books[0]["budget"] -= size
                heap = shelves.heaps[shelf["start"] :]
                push(heap, shelf["count"], saved / max(size, 1), item, item)
                shelf["count"] += 1
                toggle(shelves, interest.clock[0]["now"], cache, item, size)
    return len(items)


@helper
def _best_cache(
    interest: Interest, costs: Costs, shelves: Shelves, item: int, requester: int
) -> tuple[int, float, float]:
    """Where a new copy gains most, or -1; what it saves there, and that less its fill."""
    books, size, expected = shelves.books[0], costs.size[item], shelves.expected
    holders = shelves.holders[: list_holders(shelves, item)]
    expect(interest, item, expected)
    most_saved = most_saving(costs, expected, holders, size)
    best, best_gain = (-1, 0.0, 0.0), 0.0
    for cache in range(len(expected)):
        shelf, room = shelves.shelf[cache], price_of_room(shelves, cache, size)
        if most_saved - room <= best_gain or shelves.holds[item, cache]:
            continue
        source = _source(interest, shelves, item, requester, cache)
        if shelf["last_offer"] == books["offers"] or (source < 0 and size > books["budget"]):
            continue
        fill = (books["price"] if source < 0 else books["cache_price"]) * _cost(
            costs, cache, source, size
        )
        if requester != NOBODY and len(holders) == 0 and size > shelf["room"]:
            fill += books["caution"] * _cost(costs, cache, _ORIGIN, size)
        saved = saving(costs, expected, holders, size, cache)
        worth = saved * (1 - _LEAST_GAIN) - fill
        if worth - room > best_gain:
            best, best_gain = (cache, saved, worth), worth - room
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
