"""Serves a log from caches whose contents are given, within the links' capacities."""

from dataclasses import fields
from typing import NamedTuple

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.columns import GrowingColumn, by_partition, new_column, partitions
from cellcache.compiled import helper, kernel
from cellcache.datasets.trace import Phase, Trace
from cellcache.evaluation.metrics.tables import Fills, Served, metrics_of
from cellcache.evaluation.replay.changes import Changes
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.placement.contents import Contents
from cellcache.placement.network import MACRO, ORIGIN, Network


class Router(NamedTuple):
    """The requests, the caches' contents, and what has been served so far."""

    item: Ints
    station: Ints
    size: Ints
    holds: Bools
    """`[item, station]`."""
    routes: Ints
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

    def of_batch(self, station: Ints, item: Ints, window: Ints) -> "Router":
        """For other requests to the same caches and links."""
        return self._replace(
            item=_plain(item, np.int32),
            station=_plain(station, np.int32),
            window=_plain(window, np.int64),
            source=np.full(len(item), ORIGIN, np.int32),
            link_full=np.zeros(len(item), bool),
        )

    def part(self, rows: slice) -> "Router":
        """For some of its requests. What is served there is written here too."""
        names = ("item", "station", "window", "planned", "source", "link_full")
        return self._replace(**{name: getattr(self, name)[rows] for name in names})

    def served(self, first_row: int) -> Served:
        return Served(first_row, self.source[first_row:], link_full=self.link_full[first_row:])


def new_router(
    trace: Trace, network: Network, *, cells_first: bool = False, seconds: float | None = None
) -> Router:
    """A router over empty caches. `seconds` are by default the trace's `window_seconds`."""
    links = (network.stations, network.stations)
    span = (seconds or window_seconds(trace)) if network.has_limits else 1.0
    window = by_partition(lambda rows: windows(trace, rows, span), len(trace) * network.has_limits)
    return Router(
        item=_plain(trace.item, np.int32),
        station=_plain(trace.station, np.int32),
        size=_plain(network.size, np.int64),
        holds=np.zeros((len(network.size), network.stations), bool),
        routes=network.routes(cells_first),
        window=_plain(window, np.int64),
        budget=network.link_rate * span,
        spent=np.zeros(links),
        spent_in=np.zeros(links, np.int64),
        planned=np.empty(0, np.int32),
        source=new_column(len(trace), np.int32, ORIGIN),
        link_full=new_column(len(trace), bool),
    )


def _plain(values: Ints, dtype: type) -> Ints:
    """One type for numba, which would compile again for read-only or strided arrays."""
    return np.require(values, dtype, ["C", "W"])


def window_seconds(trace: Trace) -> float:
    """A slot; where those count requests, as long as the mean slot before the test."""
    if trace.slots.seconds is not None:
        return trace.slots.seconds
    rows = trace.start_of(Phase.TEST) or len(trace)
    return max(float(trace.time[rows - 1] - trace.time[0]) * (trace.slots.requests or 1) / rows, 1)


def windows(trace: Trace, rows: slice, seconds: float) -> Ints:
    """For each of `rows`, the span of time in which its link's budget counts."""
    if trace.slots.seconds is not None:
        return trace.slot[rows]
    return ((trace.time[rows] - trace.time[:1]) // seconds).astype(np.int64)


@helper
def spent_on_link(router: Router, row: int, source: int) -> float:
    """The bytes sent so far, in this request's window, from `source` to its station."""
    station = router.station[row]
    if router.spent_in[source, station] != router.window[row]:
        router.spent_in[source, station] = router.window[row]
        router.spent[source, station] = 0
    return router.spent[source, station]


@helper
def serve(router: Router, row: int) -> int:
    """Send a request to the first cache on its route that can serve it."""
    item, station = router.item[row], router.station[row]
    blocked = False
    for step in range(router.routes.shape[1]):
        source = router.routes[station, step]
        if source < 0:
            break
        if not router.holds[item, source]:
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


def play(
    trace: Trace,
    network: Network,
    changes: Changes,
    first_row: int,
    *,
    cells_first: bool = False,
    planned: Ints | None = None,
) -> tuple[Served, Fills]:
    """Start with empty caches before `first_row`. See `Router` for `planned`.

    Each new copy comes from the nearest cache that has the item, else from the origin. The item
    of the request just served is at hand where it passed, and costs nothing there.
    """
    router = new_router(trace, network, cells_first=cells_first)
    if planned is not None:
        router = router._replace(planned=_plain(planned, np.int32))
    fills, done = [GrowingColumn(np.int64) for _ in fields(Fills)], 0
    for rows in partitions(int(first_row), len(trace)):
        own = changes.part(slice(done, done := int(np.searchsorted(changes.before, rows.stop))))
        before, station, item = np.array([own.before, own.station, own.item], np.int64)
        source, span = station.copy(), (int(first_row), rows.start, rows.stop)
        _play(router, *span, before, station, item, own.fraction > 0, source)
        for column, values in zip(
            fills, (before, source, station, network.size[item]), strict=True
        ):
            column.append(values[source != station])
    return router.served(first_row), Fills(*(column.values() for column in fills))


def score_contents(
    scenario: Scenario, first_row: int, contents: Contents, *, cells_first: bool = False
) -> dict[str, float]:
    """The metrics of unchanging contents on the requests from `first_row` on."""
    changes = Changes.between(Contents.empty(), contents, first_row)
    served, _ = play(scenario.trace, scenario.network, changes, first_row, cells_first=cells_first)
    return metrics_of(scenario.trace, scenario.network, served, Fills.none(), first_row)


@kernel
def _play(
    router: Router,
    first_row: int,
    start_row: int,
    end_row: int,
    before: Ints,
    station: Ints,
    item: Ints,
    stored: Bools,
    source: Ints,
) -> None:
    stop = 0
    for row in range(start_row, end_row):
        start = stop
        passing = router.item[row - 1] if row > first_row else -1
        while stop < len(before) and before[stop] <= row:
            if stored[stop]:
                source[stop] = _nearest_holder(router, station[stop], item[stop])
                if item[stop] == passing:
                    requester = router.station[row - 1]
                    if station[stop] == requester:
                        source[stop] = requester
                    elif router.source[row - 1] != requester:
                        source[stop] = MACRO
                router.holds[item[stop], station[stop]] = True
            stop += 1
        # Evictions come last: a cache hands an item on before it lets go of it.
        for change in range(start, stop):
            router.holds[item[change], station[change]] = stored[change]
        serve(router, row)


@helper
def _nearest_holder(router: Router, station: int, item: int) -> int:
    for step in range(router.routes.shape[1]):
        near = router.routes[station, step]
        if near >= 0 and router.holds[item, near]:
            return near
    for other in range(router.holds.shape[1]):
        if router.holds[item, other]:
            return other
    return ORIGIN
