"""Runs a scheme that treats all caches alike once for each size of cache, and not for each cell."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cellcache.arrays import Ints, ranges, stable_order
from cellcache.demand import Demand
from cellcache.evaluation.replay.changes import Changes
from cellcache.placement.contents import Contents
from cellcache.placement.network import Network


class SameEverywhere:
    """The scheme sees a network with one station of each capacity, and all demand at the first."""

    def __init__(
        self,
        plan: Callable[[Demand, Contents, Network], Contents],
        network: Network,
        held: Contents,
    ) -> None:
        self._plan = plan
        capacity, first, kind = np.unique(network.capacity, return_index=True, return_inverse=True)
        self._members = stable_order(kind)
        self._counts = np.bincount(kind)
        self._network = Network(
            capacity,
            network.size,
            cooperate=False,
            link_rate=np.full((len(capacity), len(capacity)), np.inf),
            byte_delay=np.zeros((len(capacity) + 1, len(capacity))),
            origin_delay=network.origin_delay,
        )
        of_first = held.part(held.station == first[kind[held.station]])
        self._by_kind = replace(of_first, station=kind[of_first.station])
        self._unplanned: Contents | None = held
        """What the cells hold before the first plan, which need not be alike."""

    def plan(self, demand: Demand, before: int) -> Changes:
        requests = np.zeros((self._network.stations, len(demand.items)))
        requests[0] = demand.requests.sum(axis=0)
        earlier = self._by_kind
        self._by_kind = self._plan(
            Demand(demand.items, requests, demand.seconds), earlier, self._network
        )
        if self._unplanned is not None:
            held, self._unplanned = self._unplanned, None
            return Changes.between(held, self.contents(), before)
        changes = Changes.between(earlier, self._by_kind, before)
        line, station = self._in_every_cell(changes.station, changes.item)
        return replace(changes.part(line), station=station)

    def contents(self) -> Contents:
        if self._unplanned is not None:
            return self._unplanned
        line, station = self._in_every_cell(self._by_kind.station, self._by_kind.item)
        return Contents.of_copies(station, self._by_kind.item[line])

    def _in_every_cell(self, kind: Ints, item: Ints) -> tuple[Ints, Ints]:
        """Each line once for each station of its kind, in the order of stations and items."""
        starts = np.cumsum(self._counts) - self._counts
        line = np.repeat(np.arange(len(kind)), self._counts[kind])
        station = self._members[ranges(starts[kind], self._counts[kind])]
        order = np.lexsort((item[line], station))
        return line[order], station[order]
