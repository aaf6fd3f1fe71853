"""Serves a log under a list of changes. The figures of every planned strategy come from here."""

import numpy as np

from cellcache.arrays import Bools, Ints
from cellcache.compiled import helper, kernel
from cellcache.datasets.trace import Trace
from cellcache.evaluation.changes import Changes
from cellcache.evaluation.routing import Router, new_router, serve
from cellcache.evaluation.served import ORIGIN, Fills, Served
from cellcache.evaluation.strategy import Setup
from cellcache.evaluation.tables import figures_of
from cellcache.placement.contents import Contents
from cellcache.placement.network import MACRO, Network


def play(
    trace: Trace, network: Network, changes: Changes, first_row: int, *, cells_first: bool = False
) -> tuple[Served, Fills]:
    """Start with empty caches before `first_row`.

    Each new copy comes from the nearest cache that has the item, else from the origin. The item
    of the request just served is at hand where it passed, and costs nothing there.
    """
    router = new_router(trace, network, cells_first=cells_first)
    before, station, item = np.array([changes.before, changes.station, changes.item], np.int64)
    source = station.copy()
    _play(router, int(first_row), before, station, item, changes.fraction > 0, source)
    moved = source != station
    fills = Fills(before[moved], source[moved], station[moved], network.size[item[moved]])
    return router.served(first_row), fills


def score_contents(
    setup: Setup, first_row: int, contents: Contents, *, cells_first: bool = False
) -> dict[str, float]:
    """The figures of unchanging contents on the requests from `first_row` on."""
    changes = Changes.between(Contents.empty(), contents, first_row)
    served, _ = play(setup.trace, setup.network, changes, first_row, cells_first=cells_first)
    return figures_of(setup.trace, setup.network, served, Fills.none(), first_row)


@kernel
def _play(
    router: Router,
    first_row: int,
    before: Ints,
    station: Ints,
    item: Ints,
    stored: Bools,
    source: Ints,
) -> None:
    stop = 0
    for row in range(first_row, len(router.item)):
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
