"""Each station's shares of requests, from its own decayed counts and the network's."""

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.models.counting.decay import DecayedCounts

_UNIFORM_REQUESTS = 1.0


class Popularity:
    """Counts of one half-life, in requests: for the network and, if `local`, per station."""

    def __init__(self, past: Trace, half_life: float, local: bool) -> None:
        items, self._stations = len(past.catalog), len(past.stations)
        self.network = DecayedCounts(items, half_life)
        self._local = DecayedCounts(items * self._stations * local, half_life, np.float32)
        self._station_totals = DecayedCounts(self._stations, half_life)
        self._rows = 0
        self.observe(past)

    def observe(self, past: Trace) -> None:
        first, self._rows = self._rows, len(past)
        self._known = past.catalog.known_before(self._rows)
        item, station, clock = past.item[first:], past.station[first:], np.arange(first, len(past))
        self.network.add(item, clock, self._rows)
        if len(self._local.unscaled):
            self._local.add(item.astype(np.int64) * self._stations + station, clock, self._rows)
            self._station_totals.add(station, clock, self._rows)

    def shares(self, items: Ints | slice) -> Floats:
        """The network's shares. They sum to 1 over the known items, and none is 0."""
        prior = _UNIFORM_REQUESTS / max(self._known, 1)
        return (self.network[items] + prior) / (self.network.total + _UNIFORM_REQUESTS)

    def local_counts(self, items: Ints) -> Floats:
        """`[station, item]`."""
        by_item = self._local.unscaled.reshape(-1, self._stations)
        return by_item.take(items, axis=0).T * self._local.scale

    @property
    def local_totals(self) -> Floats:
        return self._station_totals[:]

    def local_shares(self, items: Ints, shrinkage: float) -> Floats:
        """`[station, item]`, as if each station had `shrinkage` more, typical requests."""
        counts = self.local_counts(items) + shrinkage * self.shares(items)
        return counts / (self.local_totals[:, None] + shrinkage)
