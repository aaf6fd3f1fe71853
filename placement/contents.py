"""What the caches hold, and for stock caches also what they may store."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, pair_keys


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
    def of_copies(cls, station: Ints, item: Ints) -> Self:
        """Whole items."""
        return cls(station.astype(np.int32), item.astype(np.int32), np.ones(len(item)))

    @classmethod
    def of_table(cls, holds: Bools) -> Self:
        """From an `[item, station]` table of whole items."""
        return cls.of_copies(*np.nonzero(holds.T))

    def part(self, chosen: Ints | Bools | slice) -> Self:
        return type(self)(*(column[chosen] for column in vars(self).values()))

    def items_at(self, station: int) -> Ints:
        return self.item[self.station == station]


@dataclass(frozen=True)
class RoutedContents(Contents):
    """A plan that also says which cache serves each cell what it lacks. The rest are misses."""

    routes: Ints
    """`[3, route]`: the cell, the item and the station that serves it."""

    def plain(self) -> Contents:
        return Contents(self.station, self.item, self.fraction)


class Action(IntEnum):
    """The names are those in `plan.csv`. A cache's list has the items from `ADMIT` on."""

    NONE = 0
    EVICT = 1
    ADMIT = 2
    """The cache may store it when it is first requested."""
    KEEP = 3
    FILL = 4


@dataclass(frozen=True)
class Listing(Contents):
    """One entry per item that a stock cache holds, has on its list, or is to purge.

    `fraction` is 1 where the replay's cache holds the item, and else 0.
    """

    action: Ints

    @classmethod
    def of(cls, held: Contents, actions: dict[Action, Contents]) -> Self:
        """Where an item has several `actions` at one cache, the last one holds."""
        parts = {Action.NONE: held, **actions}
        keys = [pair_keys(part.station, part.item) for part in parts.values()]
        distinct = np.unique(np.concatenate(keys))
        action = np.zeros(len(distinct), np.int8)
        for name, own in zip(parts, keys, strict=True):
            action[np.searchsorted(distinct, own)] = name
        fraction = np.isin(distinct, keys[0]).astype(float)
        return cls(distinct >> 32, distinct & 0xFFFFFFFF, fraction, action)

    @classmethod
    def from_contents(cls, contents: Contents) -> Self:
        """Plain contents count as listed."""
        return contents if isinstance(contents, cls) else cls.of(contents, {Action.KEEP: contents})

    def held(self) -> Contents:
        return self._plain(self.fraction > 0)

    def listed(self) -> Contents:
        return self._plain(self.action >= Action.ADMIT)

    def _plain(self, chosen: Bools) -> Contents:
        return Contents.of_copies(self.station[chosen], self.item[chosen])
