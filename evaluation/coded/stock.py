"""The packets in every cache."""

from typing import Self

import numpy as np

from cellcache.arrays import Ints
from cellcache.evaluation.changes import Changes
from cellcache.placement.contents import Contents
from cellcache.placement.network import Network


class Stock:
    """No two caches hold the same packet of an item, so their counts add up."""

    def __init__(self, network: Network, packets: int) -> None:
        self.packets = packets
        self.counts = np.zeros((len(network.size), network.stations), np.uint16)
        """`[item, station]`."""
        self.is_held = np.zeros(len(network.size), bool)

    @classmethod
    def of(cls, contents: Contents, network: Network, packets: int) -> Self:
        stock = cls(network, packets)
        stock.counts[contents.item, contents.station] = np.floor(contents.fraction * packets + 1e-6)
        stock.is_held[contents.item] = True
        return stock

    def of_items(self, items: Ints) -> Ints:
        """`[station, index]`."""
        return np.ascontiguousarray(self.counts.take(items, axis=0).T)

    def contents(self) -> Contents:
        station, item = np.nonzero(self.counts.T)
        fraction = self.counts[item, station] / self.packets
        return Contents(station.astype(np.int32), item.astype(np.int32), fraction)

    def replace(self, items: Ints, counts: Ints, before: int) -> tuple[Changes, Ints]:
        """Hold `counts[station, index]` of `items`. Returns the changes, and their growth."""
        growth = counts - self.of_items(items)
        station, index = np.divmod(np.flatnonzero(growth), max(len(items), 1))
        now = counts[station, index]
        self.counts[items[index], station] = now
        self.is_held[items] = counts.any(axis=0)
        changes = Changes(np.full(len(index), before), station, items[index], now / self.packets)
        return changes, np.maximum(growth[station, index], 0)
