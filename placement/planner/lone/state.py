"""What each of many lone cells holds, and a journal of every change."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache.arrays import Floats, Ints
from cellcache.compiled import helper
from cellcache.heap import most_items
from cellcache.placement.network import SparseNetwork
from cellcache.placement.planner.popularity import (
    PopularityEstimate,
)

_MOST_PLACES = 2**26
_FEWEST_PLACES = 4096
"""Caches that could hold very many tiny items get a part of the first, and at least the second."""
SPARE_LINES = 2**14

_CELL = np.dtype(
    [(name, "i8") for name in ("capacity", "room", "start", "count", "places")]
    + [(name, "i8") for name in ("counted_at", "unranked")]
    + [(name, "f8") for name in ("requests", "coming", "steady", "least", "miss", "hop")]
)
"""`coming` and `steady` are its spread, `least` is at most the lowest key of its copies, and
`miss` and `hop` are what a byte costs from the origin and from another cache."""
_COPY = np.dtype(
    [("item", "i4"), ("counted_at", "i4"), ("correction", "f4"), ("fast", "f4"), ("key", "f8")]
)
"""`key` is the saving per byte."""
_ITEM = np.dtype([(name, "f8") for name in ("coming", "steady", "own")] + [("mark", "i8")])
"""Its shares in the forecast. `own` is its rate in the cell that is being planned, if `mark` is
that plan's number. The negative number says that the cell holds it."""
_TERMS = np.dtype(
    [(name, "i8") for name in ("lines", "plans")]
    + [(name, "f8") for name in ("price", "cache_price", "caution", "budget", "per_miss")]
    + [(name, "f8") for name in ("trust", "steady_worth", "burst_worth", "coming", "steady")]
)
"""`coming` and `steady` are the network's requests."""


class LoneState(NamedTuple):
    terms: NDArray[Any]
    cells: NDArray[Any]
    copies: NDArray[Any]
    hazard: Floats
    """`[copy, exponential]`, as of the cell's last request for the item."""
    items: NDArray[Any]
    size: Ints
    copies_of: Ints
    """`[item]`: how many cells hold it."""
    journal: Ints
    network: Floats
    """Room to work in, for one number."""


def new_state(network: SparseNetwork, exponentials: int) -> LoneState:
    most = max(_MOST_PLACES // network.stations, _FEWEST_PLACES)
    places = np.minimum(most_items(network.capacity, network.size), most)
    cells = np.zeros(network.stations, _CELL)
    cells["room"] = network.capacity
    cells["capacity"] = network.capacity
    cells["places"] = places
    cells["start"] = np.cumsum(places) - places
    # Pages that are never written cost nothing. One plan may store a cacheful and evict two.
    return LoneState(
        np.zeros(1, _TERMS),
        cells,
        np.zeros(places.sum(), _COPY),
        np.zeros((places.sum(), exponentials), np.float32),
        np.zeros(len(network.size), _ITEM),
        np.require(network.size, np.int64, ["C", "W"]),
        copies_of=np.zeros(len(network.size), np.int32),
        journal=np.empty((SPARE_LINES + 3 * int(places.max()), 4), np.int32),
        network=np.zeros(1),
    )


@helper
def place_of(state: LoneState, cell: Any, item: int) -> int:
    for place in range(cell["start"], cell["start"] + cell["count"]):
        if state.copies[place]["item"] == item:
            return place
    return -1


@helper
def make_room(
    popularity: PopularityEstimate, state: LoneState, station: int, size: int, worth: float
) -> bool:
    """Evict the least useful copies until `size` fits, if each saves less per byte than `worth`."""
    cell = state.cells[station]
    if worth <= 0:
        return False
    if size <= cell["room"] and cell["count"] < cell["places"]:
        return True
    limit = worth / max(size, 1)
    if cell["least"] >= limit:
        return False
    freed = cheaper = 0
    for copy in state.copies[cell["start"] : cell["start"] + cell["count"]]:
        if copy["key"] < limit:
            freed += state.size[copy["item"]]
            cheaper += 1
    if not cheaper or cell["room"] + freed < size:
        return False
    while size > cell["room"] or cell["count"] == cell["places"]:
        _evict_least(popularity, state, station)
    return True


@helper
def _evict_least(popularity: PopularityEstimate, state: LoneState, station: int) -> None:
    cell = state.cells[station]
    least = last = cell["start"] + cell["count"] - 1
    for place in range(cell["start"], last):
        if state.copies[place]["key"] < state.copies[least]["key"]:
            least = place
    cell["least"] = state.copies[least]["key"]
    evict(popularity, state, station, least)


@helper
def evict(popularity: PopularityEstimate, state: LoneState, station: int, place: int) -> None:
    """The cell's last copy takes its place."""
    last = state.cells[station]["start"] + state.cells[station]["count"] - 1
    _note(popularity, state, station, state.copies[place]["item"], -1)
    state.copies[place] = state.copies[last]
    for k in range(state.hazard.shape[1]):
        state.hazard[place, k] = state.hazard[last, k]


@helper
def store(
    popularity: PopularityEstimate, state: LoneState, station: int, item: int, key: float
) -> int:
    """Returns the new copy's place."""
    cell = state.cells[station]
    place = cell["start"] + cell["count"]
    copy = state.copies[place]
    copy["item"] = item
    copy["fast"] = 0
    copy["key"] = key
    cell["least"] = min(cell["least"], key)
    _note(popularity, state, station, item, 1)
    return place


@helper
def _note(
    popularity: PopularityEstimate, state: LoneState, station: int, item: int, step: int
) -> None:
    cell, terms = state.cells[station], state.terms[0]
    cell["count"] += step
    cell["room"] -= step * state.size[item]
    state.copies_of[item] += step
    line = state.journal[terms["lines"]]
    line[0], line[1], line[2], line[3] = popularity.clock[0]["now"], station, item, step
    terms["lines"] += 1
