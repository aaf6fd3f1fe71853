"""The changes that a strategy makes to the caches, in order."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from cellcache.arrays import Floats, Ints, pair_keys, split_keys
from cellcache.columns import GrowingColumn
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

    def part(self, chosen: slice | Ints) -> Self:
        return type(self)(*(column[chosen] for column in vars(self).values()))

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
        before, station, item = journal[rows, :3].T.astype(np.int64, order="C")
        return cls(before, station, item, (net[net != 0] > 0).astype(float))


class ChangeLog:
    """Collects the changes of a log that may be too long for memory."""

    def __init__(self) -> None:
        self._columns = [GrowingColumn(kind) for kind in (np.int64, np.int64, np.int64, float)]
        self._last = Changes.joined([])
        """The latest moment, to which the next batch may add."""

    def add(self, changes: Changes) -> None:
        if not len(changes.before):
            return
        shared = int(np.searchsorted(changes.before, self._last.before[:1].sum(), side="right"))
        if shared and len(self._last.before):
            both = Changes.joined([self._last, changes.part(slice(shared))])
            # Parts of items change at plans only, and so never in two batches.
            self._last, changes = Changes.net_of(both.journal()), changes.part(slice(shared, None))
        changes = Changes.joined([self._last, changes])
        last = int(np.searchsorted(changes.before, changes.before[-1:].sum()))
        self._write(changes.part(slice(last)))
        self._last = changes.part(slice(last, None))

    def all(self) -> Changes:
        self._write(self._last)
        return Changes(*(column.values() for column in self._columns))

    def _write(self, changes: Changes) -> None:
        for column, values in zip(self._columns, vars(changes).values(), strict=True):
            column.append(values)
