"""Who serves each request: Wu et al.'s order or Li et al.'s, within the links' capacities."""

from typing import NamedTuple

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import helper
from cellcache.datasets.trace import Phase, Trace
from cellcache.evaluation.served import ORIGIN, Served
from cellcache.placement.network import Network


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
    source: Ints
    link_full: Bools

    def served(self, first_row: int) -> Served:
        return Served(first_row, self.source[first_row:], link_full=self.link_full[first_row:])


def new_router(trace: Trace, network: Network, *, cells_first: bool = False) -> Router:
    """A router over empty caches."""
    links = (network.stations, network.stations)
    window, seconds = _windows(trace) if network.has_limits else (np.empty(0), 1.0)
    return Router(
        item=_plain(trace.item, np.int32),
        station=_plain(trace.station, np.int32),
        size=_plain(network.size, np.int64),
        holds=np.zeros((len(network.size), network.stations), bool),
        routes=network.routes(cells_first),
        window=window.astype(np.int64),
        budget=network.link_rate * seconds,
        spent=np.zeros(links),
        spent_in=np.zeros(links, np.int64),
        source=np.full(len(trace), ORIGIN, np.int32),
        link_full=np.zeros(len(trace), bool),
    )


def _plain(values: Ints, dtype: type) -> Ints:
    """One type for numba, which would compile again for read-only or strided arrays."""
    return np.require(values, dtype, ["C", "W"])


def _windows(trace: Trace) -> tuple[Ints, float]:
    """The slots; where those count requests, windows as long as the mean slot before the test."""
    if trace.slots.seconds is not None:
        return trace.slot, trace.slots.seconds
    rows = max(trace.start_of(Phase.TEST), 1)
    elapsed = trace.time - trace.time[0]
    seconds = max(float(elapsed[rows - 1]) * (trace.slots.requests or 1) / rows, 1.0)
    return (elapsed // seconds).astype(np.int64), seconds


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
            if router.spent_in[source, station] != router.window[row]:
                router.spent_in[source, station] = router.window[row]
                router.spent[source, station] = 0
            if router.spent[source, station] + router.size[item] > router.budget[source, station]:
                blocked = True
                continue
            router.spent[source, station] += router.size[item]
        router.source[row] = source
        return source
    router.link_full[row] = blocked
    return ORIGIN
