"""Gives up a copy for better ones elsewhere, which no swap of one copy at a time would find.

A favourite in the macro cache, say, may be better off in every cell, though no single cell
gains enough by it while the macro copy stays.
"""

import numpy as np

from cellcache.arrays import Ints
from cellcache.compiled import helper, kernel
from cellcache.heap import pop, push
from cellcache.placement.planner.costs import Costs, saving, savings
from cellcache.placement.planner.interest import Interest, expect
from cellcache.placement.planner.shelves import Shelves, list_holders, price_of_room, toggle

# Shares of what the new room costs. Items of unequal size do not trade places exactly.
_LEAST_GAIN, _LEAST_UNEQUAL_GAIN = 1e-3, 0.25


@kernel
def start_move(interest: Interest, costs: Costs, shelves: Shelves, items: Ints) -> int:
    """Evict a copy of the first of `items` that should move, and return its place in `items`.

    The next offer, which should be of that item, passes over the cache that it left.
    """
    for place, item in enumerate(items):
        for cache in range(len(shelves.shelf)):
            if shelves.holds[item, cache] and _move_pays(interest, costs, shelves, item, cache):
                shelf = shelves.shelf[cache]
                heap, depth = shelves.heaps[shelf["start"] :], 0
                while heap[depth]["entry"] != item:
                    depth += 1
                push(heap, depth, -np.inf, item, item)
                pop(heap, shelf["count"])
                shelf["count"] -= 1
                toggle(shelves, interest.clock[0]["now"], cache, item, costs.size[item])
                shelf["last_offer"] = shelves.books[0]["offers"] + 1
                return place
    return len(items)


@helper
def _move_pays(interest: Interest, costs: Costs, shelves: Shelves, item: int, cache: int) -> bool:
    """The item takes its best other places, and the best item that it ousts takes its own."""
    size = costs.size[item]
    copies = _take_out(interest, shelves, item, cache)
    gain = -saving(costs, shelves.expected, shelves.holders[:copies], size, cache)
    dearest, dearest_room = cache, 0.0
    for taken in range(copies, len(shelves.shelf) - 1):
        other, other_gain = _best_other(costs, shelves, taken, size, cache)
        if other == cache:
            break
        shelves.holders[taken] = other
        gain += other_gain
        if price_of_room(shelves, other, size) > dearest_room:
            dearest, dearest_room = other, price_of_room(shelves, other, size)
    if dearest == cache:
        return False
    ousted = shelves.heaps[shelves.shelf[dearest]["start"]]["entry"]
    ousted_size = max(costs.size[ousted], 1)
    if not shelves.holds[ousted, cache]:
        holders = shelves.holders[: _take_out(interest, shelves, ousted, dearest)]
        saved = saving(costs, shelves.expected, holders, ousted_size, cache) / ousted_size
        gain += size * (saved - shelves.books[0]["cache_price"] * costs.per_byte[cache, dearest])
    return gain > dearest_room * (_LEAST_GAIN if ousted_size == size else _LEAST_UNEQUAL_GAIN)


@helper
def _take_out(interest: Interest, shelves: Shelves, item: int, cache: int) -> int:
    """Lay out an item's expected requests and its holders but `cache`; return their number."""
    expect(interest, item, shelves.expected)
    shelves.holds[item, cache] = False
    copies = list_holders(shelves, item)
    shelves.holds[item, cache] = True
    return copies


@helper
def _best_other(
    costs: Costs, shelves: Shelves, copies: int, size: int, cache: int
) -> tuple[int, float]:
    """The best place for one more copy of the item laid out, and its gain. `cache` if none."""
    holders, best, best_gain = shelves.holders[:copies], cache, 0.0
    savings(costs, shelves.expected, holders, size, shelves.saved)
    shelves.saved[cache] = -np.inf
    for holder in holders:
        shelves.saved[holder] = -np.inf
    for other in range(len(shelves.shelf)):
        gain = shelves.saved[other]
        gain -= shelves.books[0]["cache_price"] * costs.per_byte[other, cache] * size
        gain -= price_of_room(shelves, other, size)
        if gain > best_gain:
            best, best_gain = other, gain
    return best, best_gain
