"""Makes a solver that knows of one slot alone weigh `fill.price`, by changing its demand."""

from dataclasses import replace

import numpy as np

from cellcache.arrays import union
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand, Outlook
from cellcache.placement.contents import Contents

_PAYBACK_HALF_LIVES = 0.5
"""How soon a fill must pay for itself, in half-lives of popularity."""


def lasting(demand: Demand, past: Trace, price: float) -> tuple[Demand, float]:
    """The mean demand per slot while a fill can pay off, and for how many slots it can.

    A free fill needs to last one slot. A forecast that gives no half-life is taken to last as long
    as the log has.
    """
    if not price:
        return demand, 1.0
    if not isinstance(demand, Outlook):
        return demand, max(len(past.slot_bounds) - 1, 1)
    slots = max(demand.half_life * _PAYBACK_HALF_LIVES, 1.0)
    return replace(demand, requests=(demand.requests + (slots - 1) * demand.steady) / slots), slots


def favouring(held: Contents, demand: Demand, price: float) -> Demand:
    """A held item saves a fill, so its holders share `price` more requests for it."""
    if not price:
        return demand
    items = union(demand.items, held.item)
    requests = np.zeros((len(demand.requests), len(items)))
    requests[:, np.searchsorted(items, demand.items)] = demand.requests
    column = np.searchsorted(items, held.item)
    requests[held.station, column] += price / np.bincount(column)[column]
    return Demand(items, requests, demand.seconds, demand.recent)
