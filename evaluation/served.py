"""What a replay reports of each request and each fill."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.demand import Demand

ORIGIN = -1
"""As a source. It also indexes the origin's row of `Network.byte_delay`."""


@dataclass(frozen=True)
class Served:
    """One entry per request, from `first_row` to the end of the log."""

    first_row: int
    source: Ints
    """The farthest station that was needed, or `ORIGIN` if caches did not serve all of it."""
    delay: Floats | None = None
    """Seconds. By default the network's delay for the whole item from `source`."""
    cached_share: Floats | None = None
    """The share of the bytes that caches served. By default all or nothing."""
    link_full: Bools | None = None
    """Whether a cache within reach held the item, but its link had no capacity left."""
    unforecast: Bools | None = None
    """Whether the slot's forecast expected no request for the item."""


@dataclass(frozen=True)
class Fills:
    """One entry per transfer that only serves to store something."""

    before: Ints
    source: Ints
    """A station, or `ORIGIN`."""
    station: Ints
    size: Ints | Floats

    @classmethod
    def none(cls) -> Self:
        return cls(*np.empty((4, 0), np.int64))


def is_unforecast(items: Ints, demand: Demand) -> Bools:
    """For each of `items`, whether no station expects a request for it."""
    return ~np.isin(items, demand.items[demand.requests.any(axis=0)], kind="table")
