"""The one lookup: whether a request hits, which cache serves it, and where a fill comes from.

The replay, the reactive policies, tuning, the planners, prefetching and `serve` all ask here.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, pair_keys, split_keys
from cellcache.compiled import helper, kernel
from cellcache.key_index import KeyIndex, entry_of
from cellcache.placement.contents import Contents
from cellcache.placement.network import MACRO, ORIGIN, Network, SparseNetwork

DECLINED, ADMITTED = 1, 2


class Holdings(NamedTuple):
    """Which cache holds which item, and which caches each station's requests try."""

    table: Bools
    """`[item, station]`. In a `SparseNetwork`, one column with a row for each possible copy."""
    routes: Ints
    """`[station, step]`, padded with -1."""
    copies: Ints
    """Of each item. Like the next two, it is empty unless the network is sparse."""
    places: Ints
    keys: Ints
    """These two are a `KeyIndex` from a station and an item to their row."""

    @classmethod
    def of(
        cls, network: Network, cells_first: bool = False, may_hold: Iterable[tuple[Ints, Ints]] = ()
    ) -> Self:
        """Empty caches. In a sparse network they can store only what `may_hold` lists.

        That is pairs of stations and items. The macro cache can store any of those items.
        """
        routes = network.routes(cells_first)
        if not isinstance(network, SparseNetwork):
            table = np.zeros((len(network.size), network.stations), bool)
            return cls(table, routes, np.zeros(0, "i4"), np.zeros(0, "i4"), np.zeros(0, "i8"))
        index = KeyIndex()
        for station, item in may_hold:
            index.enter(pair_keys(station, item)[network.capacity[station] > 0])
            if network.capacity[MACRO]:
                index.enter(pair_keys(np.full_like(station, MACRO), item))
        table = np.zeros((index.entries, 1), bool)
        return cls(table, routes, np.zeros(len(network.size), "i4"), index.places, index.keys)

    def contents(self) -> Contents:
        if not len(self.places):
            return Contents.of_table(self.table)
        return Contents.of_copies(*split_keys(np.sort(self.keys[np.flatnonzero(self.table)])))


class Terms(NamedTuple):
    """By request, what matters where items expire. A column that is of no use is empty."""

    time: Floats
    stale_at: Floats
    """When a copy that it stores is given up, by a server that keeps no stale ones."""
    storable: Bools
    """Whether a reactive cache can store its answer."""
    admission: Ints
    """It is written, as the next is: `DECLINED`, `ADMITTED` or both, by the caches that missed."""
    macro_holds: Bools
    """Whether the macro cache had its item, against which a cell renews a stale copy."""

    @classmethod
    def none(cls) -> Self:
        no_times, no_flags = np.zeros(0), np.zeros(0, bool)
        return cls(no_times, no_times, no_flags, np.zeros(0, np.int8), no_flags)


class Router(NamedTuple):
    """Some requests, the caches and links that serve them, and how each has been served."""

    item: Ints
    station: Ints
    size: Ints
    holdings: Holdings
    window: Ints
    """Per request, the span of time in which its link's budget counts. Empty with no limits."""
    budget: Floats
    """`[source, station]`: bytes per window."""
    spent: Floats
    spent_in: Ints
    """`[source, station]`: the window that `spent` belongs to."""
    planned: Ints
    """Per request, the one other cache that may serve it. Empty if any may."""
    source: Ints
    link_full: Bools
    terms: Terms

    @classmethod
    def of(cls, network: Network, holdings: Holdings, window_seconds: float = 1.0) -> Self:
        """With no requests yet."""
        budget = network.link_rate * window_seconds
        none = np.zeros(0, np.int32)
        return cls(
            item=none,
            station=none,
            size=plain(network.size, np.int64),
            holdings=holdings,
            window=np.zeros(0, np.int64),
            budget=budget,
            spent=np.zeros(budget.shape),
            spent_in=np.zeros(budget.shape, np.int64),
            planned=none,
            source=none,
            link_full=np.zeros(0, bool),
            terms=Terms.none(),
        )

    def of_batch(self, station: Ints, item: Ints, window: Ints) -> "Router":
        """For other requests to the same caches and links."""
        return self._replace(
            item=plain(item, np.int32),
            station=plain(station, np.int32),
            window=plain(window, np.int64),
            source=np.full(len(item), ORIGIN, np.int32),
            link_full=np.zeros(len(item), bool),
            terms=Terms.none(),
        )

    def part(self, rows: slice) -> "Router":
        """For some of its requests. What is served there is written here too."""
        names = ("item", "station", "window", "planned", "source", "link_full")
        terms = Terms(*(column[rows] for column in self.terms))  # type: ignore[arg-type]
        return self._replace(terms=terms, **{name: getattr(self, name)[rows] for name in names})


class LastRequest(NamedTuple):
    """Its item is still at hand in the caches that it has just passed."""

    item: int = -1
    station: int = -1
    source: int = ORIGIN

    @classmethod
    def of(cls, router: Router, row: int) -> Self:
        return cls(int(router.item[row]), int(router.station[row]), int(router.source[row]))


def plain(values: Ints, dtype: type) -> Ints:
    """One type for numba, which would compile again for read-only or strided arrays."""
    return np.require(values, dtype, ["C", "W"])


def follow(router: Router, journal: Ints, last: LastRequest) -> Ints:
    """Serve the router's requests, while the caches change by the `journal`.

    Its lines are `(requests so far, station, item, +1 or -1)`. Returns where each line's item
    comes from, which is the line's own station if nothing is fetched.
    """
    source = np.array(journal[:, 1], np.int64)
    _follow(router, plain(journal, np.int64), last, source)
    return source


@kernel
def _follow(router: Router, journal: Ints, last: LastRequest, source: Ints) -> None:
    holdings = router.holdings
    passing, requester, served_from = last
    stop = 0
    for row in range(len(router.item) + 1):
        start = stop
        while stop < len(journal) and journal[stop, 0] <= row:
            station, item = journal[stop, 1], journal[stop, 2]
            if journal[stop, 3] > 0:
                source[stop] = fill_source(holdings, station, item)
                has_passed = station == requester or served_from != requester
                if item == passing and (has_passed or source[stop] == ORIGIN):
                    source[stop] = source_in_passing(station, requester)
                set_held(holdings, station, item, True)
            stop += 1
        # Evictions come last: a cache hands an item on before it lets go of it.
        for line in range(start, stop):
            set_held(holdings, journal[line, 1], journal[line, 2], journal[line, 3] > 0)
        if row < len(router.item):
            passing = router.item[row]
            requester = router.station[row]
            served_from = serve(router, row)


@helper
def serve(router: Router, row: int) -> int:
    """Send a request to the first cache on its route that can serve it."""
    item, station = router.item[row], router.station[row]
    routes = router.holdings.routes
    blocked = False
    if len(router.terms.macro_holds):
        router.terms.macro_holds[row] = is_held(router.holdings, MACRO, item)
    for step in range(routes.shape[1]):
        source = routes[station, step]
        if source < 0:
            break
        if not is_held(router.holdings, source, item):
            continue
        if len(router.window):
            if len(router.planned) and source != station and source != router.planned[row]:
                blocked = True
                continue
            if (
                spent_on_link(router, row, source) + router.size[item]
                > router.budget[source, station]
            ):
                blocked = True
                continue
            router.spent[source, station] += router.size[item]
        router.source[row] = source
        return source
    router.link_full[row] = blocked
    return ORIGIN


@helper
def serve_from_one_cache(router: Router, row: int) -> bool:
    """As `serve`, where only the macro cache has room and no link has a limit."""
    if is_held(router.holdings, MACRO, router.item[row]):
        router.source[row] = MACRO
        return True
    return False


@helper
def spent_on_link(router: Router, row: int, source: int) -> float:
    """The bytes sent so far, in this request's window, from `source` to its station."""
    station = router.station[row]
    if router.spent_in[source, station] != router.window[row]:
        router.spent_in[source, station] = router.window[row]
        router.spent[source, station] = 0
    return router.spent[source, station]


@helper
def nearest_in_reach(holdings: Holdings, station: int, item: int) -> int:
    """The first cache on the station's route that holds the item, whatever its link's load."""
    for step in range(holdings.routes.shape[1]):
        source = holdings.routes[station, step]
        if source < 0:
            break
        if is_held(holdings, source, item):
            return source
    return ORIGIN


@helper
def fill_source(holdings: Holdings, station: int, item: int) -> int:
    """A new copy comes from the nearest cache in reach, else from any, else from the origin."""
    source = nearest_in_reach(holdings, station, item)
    if source != ORIGIN:
        return source
    if len(holdings.places):
        return source_among_lone_cells(holdings.copies, item)
    return first_holder(holdings.table, item)


@helper
def first_holder(table: Bools, item: int) -> int:
    for station in range(table.shape[1]):
        if table[item, station]:
            return station
    return ORIGIN


@helper
def source_among_lone_cells(copies: Ints, item: int) -> int:
    """No link joins them, so another cell's copy comes by way of the macro station."""
    return MACRO if copies[item] else ORIGIN


@helper
def source_in_passing(station: int, requester: int) -> int:
    """Of a copy of the item that the `requester` has just been sent. It costs nothing there."""
    return station if station == requester else MACRO


@helper
def place_of(holdings: Holdings, station: int, item: int) -> tuple[int, int]:
    """The row and the column of a copy in the table."""
    if len(holdings.places):
        key = int(np.int64(station) << 32 | item)
        return entry_of(holdings.places, holdings.keys, key), 0
    return item, station


@helper
def is_held(holdings: Holdings, station: int, item: int) -> bool:
    row, column = place_of(holdings, station, item)
    return bool(holdings.table[row, column])


@helper
def set_held(holdings: Holdings, station: int, item: int, held: bool) -> None:
    row, column = place_of(holdings, station, item)
    if len(holdings.places):
        holdings.copies[item] += int(held) - int(holdings.table[row, column])
    holdings.table[row, column] = held
