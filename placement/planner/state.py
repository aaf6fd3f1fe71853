"""What the caches hold, each in a heap by saving per byte, and a journal of every change."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import helper
from cellcache.heap import PLACE, Heap, most_items
from cellcache.placement.network import Network

_CACHE = np.dtype([(name, "i8") for name in ("room", "capacity", "count", "start", "last_attempt")])
_COUNTERS = np.dtype(
    [(name, "i8") for name in ("lines", "filed", "most_lines", "attempts")]
    + [(name, "f8") for name in ("price", "cache_price", "caution", "budget")]
)
_SPARE_LINES = 2**14


class CacheState(NamedTuple):
    counters: NDArray[Any]
    """One record: the pricing that hold now, the origin bytes that this plan may still fill, and
    counts of the attempts to admit an item and of the journal's lines."""
    caches: NDArray[Any]
    heaps: Heap
    holds: Bools
    """`[item, station]`."""
    journal: Ints
    """Lines of `(requests so far, station, item, +1 or -1)`."""
    left: Ints
    """`[item, 2]`: when, in requests so far, and from where the item was last evicted."""
    expected: Floats
    """Room to work in, by station, like the rest."""
    holders: Ints
    saved: Floats
    worth: Floats


def new_state(network: Network) -> CacheState:
    places = most_items(network.capacity, network.size)
    caches = np.zeros(network.stations, _CACHE)
    caches["room"] = caches["capacity"] = network.capacity
    caches["start"] = np.cumsum(places) - places
    counters = np.zeros(1, _COUNTERS)
    counters["most_lines"] = _SPARE_LINES
    # One step may empty every cache twice, by ranking and by making room, and store in each.
    longest_step = 2 * int(places.sum()) + 4 * network.stations
    return CacheState(
        counters,
        caches,
        heaps=np.zeros(places.sum() + 1, PLACE),
        holds=np.zeros((len(network.size), network.stations), bool),
        journal=np.empty((_SPARE_LINES + longest_step, 4), np.int32),
        left=np.full((len(network.size), 2), -1, np.int32),
        expected=np.zeros(network.stations),
        holders=np.zeros(network.stations, np.int64),
        saved=np.zeros(network.stations),
        worth=np.zeros(network.stations),
    )


@helper
def journal_is_full(state: CacheState) -> bool:
    return bool(state.counters[0]["lines"] >= state.counters[0]["most_lines"])


@helper
def list_holders(state: CacheState, item: int) -> int:
    """Write the stations that hold `item` into `state.holders`; return how many."""
    found = 0
    for station in range(len(state.caches)):
        if state.holds[item, station]:
            state.holders[found] = station
            found += 1
    return found


@helper
def price_of_room(state: CacheState, station: int, size: int) -> float:
    """What the bytes that would have to go are saving, by a heap's top that may be out of date."""
    here = state.caches[station]
    if max(size, 1) > here["capacity"]:
        return np.inf
    return size * state.heaps[here["start"]]["key"] if size > here["room"] else 0.0


@helper
def toggle(state: CacheState, now: int, station: int, item: int, size: int) -> None:
    """Store an item, or evict it if it is held. The heap is the caller's to keep."""
    step = -1 if state.holds[item, station] else 1
    state.holds[item, station] = step > 0
    state.caches[station]["room"] -= step * size
    if step < 0:
        state.left[item, 0], state.left[item, 1] = now, station
    line = state.journal[state.counters[0]["lines"]]
    line[0], line[1], line[2], line[3] = now, station, item, step
    state.counters[0]["lines"] += 1
