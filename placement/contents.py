"""What the caches hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Contents:
    """One entry per item that a station holds, whole or in part."""

    station: Ints
    item: Ints
    fraction: Floats

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))

    @classmethod
    def of_whole_items(cls, items_by_station: Sequence[Ints]) -> Self:
        counts = [len(items) for items in items_by_station]
        station = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        return cls(station, np.concatenate(items_by_station).astype(np.int32), np.ones(sum(counts)))

    @classmethod
    def of_table(cls, holds: Bools) -> Self:
        """From an `[item, station]` table of whole items."""
        station, item = np.nonzero(holds.T)
        return cls(station.astype(np.int32), item.astype(np.int32), np.ones(len(item)))

    def items_at(self, station: int) -> Ints:
        return self.item[self.station == station]
