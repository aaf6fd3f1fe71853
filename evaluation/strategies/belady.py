"""Belady's rule in one pooled cache: no policy that stores each miss has more hits."""

import numpy as np

from cellcache.arrays import Bools, Ints
from cellcache.compiled import kernel
from cellcache.datasets.trace import Trace
from cellcache.evaluation.export import NEVER, next_requests
from cellcache.evaluation.outcome import Outcome
from cellcache.evaluation.pooled import pooled_network, pooled_outcome
from cellcache.evaluation.strategy import Demands, Setup, Strategy
from cellcache.heap import PLACE, Heap, pop, push
from cellcache.placement.network import MACRO


def _obstacle(trace: Trace) -> str | None:
    sizes = trace.catalog.size[trace.item]
    return None if sizes.min() == sizes.max() else "it is a bound only where items have one size"


def _replay(setup: Setup, _: Demands) -> Outcome:
    item = setup.trace.item
    room = int(pooled_network(setup.network).capacity[MACRO] // max(setup.network.size[item[0]], 1))
    following = next_requests(item)
    following[following == NEVER] = len(item)
    hits = np.zeros(len(item) + 1, bool)
    if room:
        _mark_hits(following, room, np.empty(len(item), PLACE), hits)
    return pooled_outcome(setup, hits[:-1])


@kernel
def _mark_hits(following: Ints, room: int, heap: Heap, hits: Bools) -> None:
    """Hold requests to come, not items. Those that have passed sink, and are never on top."""
    count = held = 0
    for row in range(len(following)):
        if not hits[row]:
            if held == room:
                hits[pop(heap, count)] = False
                count -= 1
            else:
                held += 1
        push(heap, count, -following[row], 0, following[row])
        hits[following[row]] = True
        count += 1


STRATEGY = Strategy(_replay, kind="bound", obstacle=_obstacle)
