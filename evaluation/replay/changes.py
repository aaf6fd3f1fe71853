"""The changes that a strategy makes to the caches, in order."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from cellcache.arrays import Floats, Ints, pair_keys, split_keys
from cellcache.placement.contents import Contents


@dataclass(frozen=True)
class Changes:
    """One entry per change. Entries with one `before` are one moment."""

    before: Ints
    """The row of the log that the change precedes."""
    station: Ints
    item: Ints
    fraction: Floats
    """The share now held; 0 evicts."""

    @classmethod
    def between(cls, held: Contents, planned: Contents, before: int) -> Self:
        """What turns `held` into `planned`."""
        both = [pair_keys(held.station, held.item), pair_keys(planned.station, planned.item)]
        # With `return_index` the sort is stable, and merges runs that are in order already.
        keys, _, position = np.unique(np.concatenate(both), return_index=True, return_inverse=True)
        old, new = np.zeros((2, len(keys)))
        old[position[: len(held.item)]] = held.fraction
        new[position[len(held.item) :]] = planned.fraction
        keys, new = keys[old != new], new[old != new]
        return cls(np.full(len(keys), before), *split_keys(keys), new)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if not parts:
            return cls.between(Contents.empty(), Contents.empty(), 0)
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def journal(self) -> Ints:
        """Changes of whole items as the rows that `net_of` takes."""
        steps = np.where(self.fraction > 0, 1, -1)
        return np.column_stack([self.before, self.station, self.item, steps]).astype(np.int64)

    @classmethod
    def net_of(cls, journal: Ints) -> Self:
        """Each moment's net change, from rows of `(before, station, item, +1 or -1)`."""
        before, station, item, step = journal.T
        order = np.lexsort((pair_keys(station, item), before))
        is_first = np.ones(len(order), bool)
        is_first[1:] = (np.diff(journal[order, :3], axis=0) != 0).any(axis=1)
        net = np.bincount(np.cumsum(is_first) - 1, step[order])
        rows = order[is_first][net != 0]
        return cls(before[rows], station[rows], item[rows], (net[net != 0] > 0).astype(float))
