"""The traffic that changes of whole items cause."""

import numpy as np

from cellcache.arrays import Bools, Ints
from cellcache.evaluation.changes import Changes
from cellcache.evaluation.routing import Router
from cellcache.evaluation.served import ORIGIN, Fills
from cellcache.placement.network import MACRO
from cellcache.placement.planner.compiled import helper, kernel


def fills_of(changes: Changes, router: Router) -> Fills:
    """Each new copy comes from the nearest cache that held the item, else once from the origin.

    The item of the request just served is at hand where it passed, and costs nothing there.
    """
    before, station, item = np.array([changes.before, changes.station, changes.item], np.int64)
    stored = changes.fraction > 0
    source = station.copy()
    _find_sources(before, station, item, stored, np.zeros(router.holds.shape, bool), router, source)
    moved = source != station
    return Fills(before[moved], source[moved], station[moved], router.size[item[moved]])


@kernel
def _find_sources(
    before: Ints,
    station: Ints,
    item: Ints,
    stored: Bools,
    holds: Bools,
    router: Router,
    source: Ints,
) -> None:
    start = 0
    while start < len(before):
        stop = start
        while stop < len(before) and before[stop] == before[start]:
            if stored[stop]:
                source[stop] = _source(router, holds, before[stop] - 1, station[stop], item[stop])
                holds[item[stop], station[stop]] = True
            stop += 1
        # Evictions come last: a cache hands an item on before it lets go of it.
        for change in range(start, stop):
            holds[item[change], station[change]] = stored[change]
        start = stop


@helper
def _source(router: Router, holds: Bools, last_row: int, station: int, item: int) -> int:
    if last_row >= 0 and router.item[last_row] == item:
        requester = router.station[last_row]
        if station == requester:
            return station
        if router.source[last_row] != requester:
            return MACRO
    for step in range(router.routes.shape[1]):
        near = router.routes[station, step]
        if near >= 0 and holds[item, near]:
            return near
    for other in range(holds.shape[1]):
        if holds[item, other]:
            return other
    return ORIGIN
