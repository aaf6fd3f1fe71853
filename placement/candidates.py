"""Demand, sizes and present contents, lined up in the same columns."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.demand import Demand
from cellcache.placement.contents import Contents
from cellcache.placement.network import Network


@dataclass(frozen=True)
class Candidates:
    """Every item that is in demand or held."""

    items: Ints
    """Item codes, rising."""
    size: Floats
    requests: Floats
    """`[station, candidate]`."""
    held: Bools
    """`[station, candidate]`."""

    @classmethod
    def of(cls, demand: Demand, held: Contents, network: Network) -> Self:
        codes = np.sort(np.concatenate([demand.items, held.item]).astype(np.int64), kind="stable")
        items = codes[np.diff(codes, prepend=-1) > 0]
        requests = np.zeros((network.stations, len(items)))
        requests[:, np.searchsorted(items, demand.items)] = demand.requests
        is_held = np.zeros(requests.shape, np.bool_)
        is_held[held.station, np.searchsorted(items, held.item)] = True
        return cls(items, network.size[items].astype(np.float64), requests, is_held)

    def contents(self, holds: Bools) -> Contents:
        """The plan that stores `holds[station, candidate]`."""
        return Contents.of_whole_items([self.items[row] for row in holds])
