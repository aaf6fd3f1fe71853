"""Plans many caches that stand alone. Its work follows the requests and the renewed forecasts.

No cache serves another's users, so each is a knapsack of its own, and only copies have any state:

    expected(cell, item) = volume(cell) * network(item) + correction + burst + reuse

`network` is the planner's usual estimate for all cells as one, and `volume` the cell's share of
the requests. `correction` is what the cell's forecast adds to their product. `burst` and `reuse`
follow from the cell's own requests for the item.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache.arrays import Floats, Ints, ranges, sums_by
from cellcache.columns import partitions
from cellcache.compiled import helper, kernel
from cellcache.demand import Outlook
from cellcache.heap import PLACE, Heap, most_items, pop, push
from cellcache.placement.contents import Contents
from cellcache.placement.lookup import source_among_lone_cells
from cellcache.placement.network import MACRO, ORIGIN, SparseNetwork
from cellcache.placement.planner.costs import breaking_ties, new_prices
from cellcache.placement.planner.planner import Pricing
from cellcache.placement.planner.popularity import (
    Hazards,
    PopularityEstimate,
    Tuning,
    count,
    counted_popularity,
    expect,
    expect_all,
    expecting,
    slow_share_of,
    usable_share,
    with_forecast,
)
from cellcache.sparse_demand import SparseOutlook

_MOST_PLACES = 2**26
_FEWEST_PLACES = 4096
"""Caches that could hold very many tiny items get a part of the first, and at least the second."""
_CACHEFULS_WEIGHED = 2
"""Of the network's leading items. Later ones could only fill the scraps of room that are left."""
_COPIES_RANKED_PER_REQUEST = 32
_LEAST_GAIN = 1e-9
_SPARE_LINES = 2**14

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


class _State(NamedTuple):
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


class _Renewed(NamedTuple):
    """The cells to plan. The own entries of the k-th lie between `bounds[k]` and the next."""

    stations: Ints
    bounds: Ints
    item: Ints
    rate: Floats
    """In the coming slot and in the time that a copy stays."""
    leading: Ints
    """The network's items, by falling saving per byte."""


class LoneCellPlanner:
    """It is driven like `Planner`."""

    def __init__(
        self,
        network: SparseNetwork,
        pricing: Pricing,
        tuning: Tuning,
        past: Sequence[Ints],
        hazards: Callable[[slice], Hazards] = lambda _: Hazards.none(),
    ) -> None:
        self._tuning = tuning
        self._pricing = pricing.with_thrift(tuning.thrift)
        stations, items = past
        as_one = (np.broadcast_to(0, len(items)), items)
        self._popularity, mean_size = counted_popularity(
            network.size, 1, tuning, as_one, lambda rows: _of_others(hazards(rows))
        )
        prices = new_prices(network, pricing.objective)
        prices = breaking_ties(prices, tuning.thrift, tuning.miss_weight, mean_size)
        self._state = _new_state(network, len(self._popularity.lifetimes))
        self._state.cells["miss"] = prices.per_byte[:, ORIGIN]
        self._state.cells["hop"] = prices.per_byte[:, MACRO]
        self._count_cells(stations)

        self._terms = self._state.terms[0]
        self._terms["per_miss"] = prices.per_miss
        self._terms["cache_price"] = pricing.cache_price
        self._terms["caution"] = tuning.caution or 0.0
        self._terms["trust"] = tuning.trust * (1 - tuning.reuse)
        self._terms["burst_worth"] = self._popularity.clock[0]["local_worth"] * (1 - tuning.reuse)
        self._popularity.clock["local_worth"] = 0
        self._listed: Ints = np.empty(0, np.int64)
        self._journal: list[Ints] = []
        self._loaded = False

    def _count_cells(self, stations: Ints) -> None:
        cells = self._state.cells
        for rows in partitions(0, len(stations)):
            age = len(stations) - 1 - np.arange(rows.start, rows.stop)
            cells["requests"] += sums_by(
                stations[rows], np.exp2(-age / self._tuning.memory), len(cells)
            )
        cells["counted_at"] = len(stations)

    def resume(self, held: Contents) -> None:
        """Start from `held`. Where items have grown, the largest are left out."""
        state = self._state
        cells = state.cells
        held = held.part(np.lexsort((state.size[held.item], held.station)))
        size = state.size[held.item]
        first = np.searchsorted(held.station, held.station)
        taken = np.cumsum(size)
        taken -= (taken - size)[first]
        fits = taken <= cells["capacity"][held.station]
        held = held.part(fits & (np.arange(len(size)) - first < cells["places"][held.station]))
        cells["count"] = np.bincount(held.station, minlength=len(cells))
        cells["unranked"] = cells["count"]
        np.subtract.at(cells["room"], held.station, state.size[held.item])
        state.copies["item"][ranges(cells["start"], cells["count"])] = held.item
        np.add.at(state.copies_of, held.item, 1)
        self._loaded = True

    def plan(self, outlook: Outlook) -> None:
        """Fill and evict in the cells that `outlook` renews. A dense one renews them all."""
        if not isinstance(outlook, SparseOutlook):
            outlook = SparseOutlook.from_dense(outlook)
        renewed = self._apply_forecast(outlook)
        self._terms["budget"] = self._pricing.budget
        # The first load is the cost of having caches at all, which no policy can avoid.
        self._terms["price"] = self._pricing.price if self._loaded else 0.0
        candidates = np.empty(len(renewed.leading) + np.diff(renewed.bounds).max(initial=0), PLACE)
        done = 0
        while done < len(renewed.stations):
            done = _plan(self._popularity, self._state, renewed, done, candidates)
            self._file_journal()
        self._terms["price"] = self._pricing.price
        self._loaded = True

    def _apply_forecast(self, outlook: SparseOutlook) -> _Renewed:
        state, cells = self._state, outlook.cells
        state.items[self._listed] = 0
        self._popularity, self._listed = with_forecast(
            self._popularity, self._listed, outlook, self._tuning
        )
        state.items["coming"][outlook.items] = outlook.shares[0]
        state.items["steady"][outlook.items] = outlook.shares[1]
        state.cells["coming"][cells.stations] = cells.spread[0]
        state.cells["steady"][cells.stations] = cells.spread[1]
        typical = outlook.typical_requests[0]
        self._terms["coming"] = outlook.coming_requests[0]
        self._terms["steady"] = typical
        self._terms["steady_worth"] = self._popularity.clock[0]["slow_worth"] / (typical or 1)

        expected = np.empty((len(self._listed), 1))
        expect_all(self._popularity, self._listed, expected)
        size = np.maximum(state.size[self._listed], 1)
        per_byte = expected[:, 0] * (self._terms["per_miss"] / size + state.cells["miss"][-1])
        return _Renewed(
            np.array(cells.stations, np.int64),
            np.append(np.searchsorted(cells.own.station, cells.stations), len(cells.own.item)),
            np.array(cells.own.item, np.int64),
            np.array(cells.own.requests + self._terms["steady_worth"] * cells.own.steady, float),
            self._listed[np.argsort(-per_byte, kind="stable")],
        )

    def follow(self, stations: Ints, items: Ints, hazards: Hazards | None = None) -> None:
        """Go through requests in order, deciding after each whether to keep its item."""
        self._popularity = expecting(self._popularity, _of_others(hazards or Hazards.none()))
        stations, items = (np.array(column, np.int64) for column in (stations, items))
        may_keep = self._tuning.caution is not None and self._loaded
        done = 0
        while done < len(items):
            done = _follow(self._popularity, self._state, stations, items, done, may_keep)
            self._file_journal()

    def contents(self) -> Contents:
        cells = self._state.cells
        station = np.repeat(np.arange(len(cells)), cells["count"])
        item = self._state.copies["item"][ranges(cells["start"], cells["count"])]
        return Contents.of_copies(station, item).part(np.lexsort((item, station)))

    def take_journal(self) -> Ints:
        """The changes since the last call, as `(requests so far, station, item, +1 or -1)`."""
        lines = np.concatenate([self._state.journal[:0], *self._journal])
        self._journal = []
        return lines

    def _file_journal(self) -> None:
        if self._terms["lines"]:
            self._journal.append(self._state.journal[: self._terms["lines"]].copy())
            self._terms["lines"] = 0


def _of_others(hazards: Hazards) -> Hazards:
    """With its two rows exchanged, as the network's estimate goes by the other cells' requests."""
    return hazards._replace(amplitudes=np.ascontiguousarray(hazards.amplitudes[:, ::-1]))


def _new_state(network: SparseNetwork, exponentials: int) -> _State:
    most = max(_MOST_PLACES // network.stations, _FEWEST_PLACES)
    places = np.minimum(most_items(network.capacity, network.size), most)
    cells = np.zeros(network.stations, _CELL)
    cells["room"] = network.capacity
    cells["capacity"] = network.capacity
    cells["places"] = places
    cells["start"] = np.cumsum(places) - places
    # Pages that are never written cost nothing. One plan may store a cacheful and evict two.
    return _State(
        np.zeros(1, _TERMS),
        cells,
        np.zeros(places.sum(), _COPY),
        np.zeros((places.sum(), exponentials), np.float32),
        np.zeros(len(network.size), _ITEM),
        np.require(network.size, np.int64, ["C", "W"]),
        copies_of=np.zeros(len(network.size), np.int32),
        journal=np.empty((_SPARE_LINES + 3 * int(places.max()), 4), np.int32),
        network=np.zeros(1),
    )


@kernel
def _plan(
    popularity: PopularityEstimate, state: _State, renewed: _Renewed, first: int, candidates: Heap
) -> int:
    """Plan the cells from the `first` on, until the journal is full. Returns the next."""
    terms = state.terms[0]
    for k in range(first, len(renewed.stations)):
        if terms["lines"] >= _SPARE_LINES:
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
            copy["correction"] = _correction(popularity, state, cell, copy["item"], terms["plans"])
            state.items[copy["item"]]["mark"] = -terms["plans"]
        for place in range(cell["start"] + cell["count"] - 1, cell["start"] - 1, -1):
            if usable_share(popularity, state.copies[place]["item"]) == 0:
                _evict(popularity, state, station, place)
        _rank(popularity, state, cell)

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
    state: _State,
    cell: Any,
    item: int,
    candidates: Heap,
    waiting: int,
) -> int:
    """Add an item to the heap of `waiting` ones, if it may pay. Returns their new number."""
    plan, size = state.terms[0]["plans"], state.size[item]
    if state.items[item]["mark"] == -plan or size > cell["capacity"]:
        return waiting
    correction = _correction(popularity, state, cell, item, plan)
    key = _key(state, cell, item, _from_network(popularity, state, cell, item) + correction)
    if key <= (cell["least"] if size > cell["room"] else 0.0):
        return waiting
    push(candidates, waiting, -key, item, item)
    return waiting + 1


@helper
def _fill(
    popularity: PopularityEstimate, state: _State, station: int, item: int, key: float
) -> None:
    """Store a copy that saves `key` per byte, if that is more than its fill and its room cost."""
    terms, cell, size = state.terms[0], state.cells[station], state.size[item]
    is_from_origin = source_among_lone_cells(state.copies_of, item) == ORIGIN
    fill = terms["cache_price"] * cell["hop"] * size
    if is_from_origin:
        fill = terms["price"] * _miss(state, cell, size)
        if size > terms["budget"]:
            return
    worth = key * max(size, 1) * (1 - _LEAST_GAIN) - fill
    if _make_room(popularity, state, station, size, worth):
        copy = state.copies[_store(popularity, state, station, item, key)]
        copy["correction"] = _correction(popularity, state, cell, item, terms["plans"])
        if is_from_origin:
            terms["budget"] -= size


@kernel
def _follow(
    popularity: PopularityEstimate,
    state: _State,
    stations: Ints,
    items: Ints,
    first: int,
    may_keep: bool,
) -> int:
    """Take in the requests from the `first` on, until the journal is full. Returns the next."""
    clock = popularity.clock[0]
    for request in range(first, len(items)):
        if state.terms[0]["lines"] >= _SPARE_LINES:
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
        place = _place_of(state, cell, item)
        if place < 0 and may_keep and max(state.size[item], 1) <= cell["capacity"]:
            place = _keep(popularity, state, station, item, hazard)
        if place >= 0:
            copy = state.copies[place]
            age = clock["now"] - copy["counted_at"]
            copy["fast"] = copy["fast"] * math.exp(-age * clock["fast_fading"]) + 1
            copy["counted_at"] = clock["now"]
            for k in range(len(hazard)):
                state.hazard[place, k] = hazard[k]
            copy["key"] = _key_of_copy(popularity, state, cell, place)
            cell["least"] = min(cell["least"], copy["key"])
    return len(items)


@helper
def _keep(
    popularity: PopularityEstimate, state: _State, station: int, item: int, hazard: Floats
) -> int:
    """Store an item that has just been fetched, if it pays. Returns its place, or -1."""
    cell, size = state.cells[station], state.size[item]
    if cell["unranked"] >= cell["count"]:
        _rank(popularity, state, cell)
    correction = _correction(popularity, state, cell, item, -1 - state.terms[0]["plans"])
    expected = max(_from_network(popularity, state, cell, item) + correction, 0.0)
    expected += _from_own(popularity, state, 1.0, hazard, 0) * usable_share(popularity, item)
    key = _key(state, cell, item, expected)
    worth = key * max(size, 1) * (1 - _LEAST_GAIN)
    if size > cell["room"]:
        worth -= state.terms[0]["caution"] * _miss(state, cell, size)
    if not _make_room(popularity, state, station, size, worth):
        return -1
    place = _store(popularity, state, station, item, key)
    state.copies[place]["correction"] = correction
    return place


@helper
def _volume(popularity: PopularityEstimate, cell: Any) -> float:
    clock = popularity.clock[0]
    left = math.exp((cell["counted_at"] - clock["now"]) * clock["slow_fading"])
    return cell["requests"] * left / clock["slow_total"]


@helper
def _from_network(popularity: PopularityEstimate, state: _State, cell: Any, item: int) -> float:
    expect(popularity, item, state.network)
    return _volume(popularity, cell) * state.network[0]


@helper
def _correction(
    popularity: PopularityEstimate, state: _State, cell: Any, item: int, plan: int
) -> float:
    """By the cell's own entry if the `plan` with this number has marked one, else by its spread."""
    terms, shares = state.terms[0], state.items[item]
    steady = shares["steady"] * terms["steady_worth"]
    is_own = shares["mark"] == plan
    forecast = (
        shares["own"] if is_own else cell["coming"] * shares["coming"] + cell["steady"] * steady
    )
    if popularity.counts[item]["listed_at"]:
        network = terms["coming"] * shares["coming"] + terms["steady"] * steady
    elif is_own:
        network = popularity.clock[0]["slow_worth"] * slow_share_of(popularity, item)
    else:
        return 0.0
    added = forecast - _volume(popularity, cell) * network
    return terms["trust"] * added * usable_share(popularity, item)


@helper
def _from_own(
    popularity: PopularityEstimate, state: _State, fast: float, hazard: Floats, age: int
) -> float:
    """The burst and the reuse, `age` requests after the cell's last one for the item."""
    clock = popularity.clock[0]
    burst = fast * math.exp(-age * clock["fast_fading"]) / clock["fast_total"]
    reuse = 0.0
    for k, lifetime in enumerate(popularity.lifetimes):
        reuse += hazard[k] * math.exp(-age / lifetime)
    return burst * state.terms[0]["burst_worth"] + reuse * clock["reuse"] * clock["reuse_worth"]


@helper
def _miss(state: _State, cell: Any, size: int) -> float:
    return state.terms[0]["per_miss"] + cell["miss"] * size


@helper
def _key(state: _State, cell: Any, item: int, expected: float) -> float:
    return expected * _miss(state, cell, state.size[item]) / max(state.size[item], 1)


@helper
def _key_of_copy(popularity: PopularityEstimate, state: _State, cell: Any, place: int) -> float:
    copy = state.copies[place]
    expected = max(_from_network(popularity, state, cell, copy["item"]) + copy["correction"], 0.0)
    if copy["fast"]:
        age = popularity.clock[0]["now"] - copy["counted_at"]
        own = _from_own(popularity, state, copy["fast"], state.hazard[place], age)
        expected += own * usable_share(popularity, copy["item"])
    return _key(state, cell, copy["item"], expected)


@helper
def _rank(popularity: PopularityEstimate, state: _State, cell: Any) -> None:
    """Bring the keys of a cell's copies up to date."""
    cell["least"] = np.inf
    cell["unranked"] = 0
    for place in range(cell["start"], cell["start"] + cell["count"]):
        state.copies[place]["key"] = _key_of_copy(popularity, state, cell, place)
        cell["least"] = min(cell["least"], state.copies[place]["key"])


@helper
def _place_of(state: _State, cell: Any, item: int) -> int:
    for place in range(cell["start"], cell["start"] + cell["count"]):
        if state.copies[place]["item"] == item:
            return place
    return -1


@helper
def _make_room(
    popularity: PopularityEstimate, state: _State, station: int, size: int, worth: float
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
def _evict_least(popularity: PopularityEstimate, state: _State, station: int) -> None:
    cell = state.cells[station]
    least = last = cell["start"] + cell["count"] - 1
    for place in range(cell["start"], last):
        if state.copies[place]["key"] < state.copies[least]["key"]:
            least = place
    cell["least"] = state.copies[least]["key"]
    _evict(popularity, state, station, least)


@helper
def _evict(popularity: PopularityEstimate, state: _State, station: int, place: int) -> None:
    """The cell's last copy takes its place."""
    last = state.cells[station]["start"] + state.cells[station]["count"] - 1
    _note(popularity, state, station, state.copies[place]["item"], -1)
    state.copies[place] = state.copies[last]
    for k in range(state.hazard.shape[1]):
        state.hazard[place, k] = state.hazard[last, k]


@helper
def _store(
    popularity: PopularityEstimate, state: _State, station: int, item: int, key: float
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
    popularity: PopularityEstimate, state: _State, station: int, item: int, step: int
) -> None:
    cell, terms = state.cells[station], state.terms[0]
    cell["count"] += step
    cell["room"] -= step * state.size[item]
    state.copies_of[item] += step
    line = state.journal[terms["lines"]]
    line[0], line[1], line[2], line[3] = popularity.clock[0]["now"], station, item, step
    terms["lines"] += 1
