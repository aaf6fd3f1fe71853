"""Who asked for what, in lists that grow with the log and that compiled code can walk."""

from typing import NamedTuple

import numpy as np

from cellcache.arrays import Ints, ranges, stable_order
from cellcache.columns import grown

ListArrays = tuple[Ints, Ints, Ints]
"""`start`, `length`, `entries`: the list of `key` is `entries[start[key]:][:length[key]]`."""


class Lists:
    """For each key, a contiguous list of pairs of integers. A full list moves to a larger space."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.start = np.zeros(0, np.int64)
        self.length = np.zeros(0, np.int64)
        self.entries = np.zeros((0, 2), np.int32)
        self._room = np.zeros(0, np.int64)
        self._used = 0

    @property
    def arrays(self) -> ListArrays:
        return self.start, self.length, self.entries

    def reserve(self, keys: int) -> None:
        self.start, self.length, self._room = (
            grown(array, keys) for array in (self.start, self.length, self._room)
        )

    def append(self, keys: Ints, first: Ints, second: Ints) -> Ints:
        """Add `(first, second)` to each key's list, in order. Returns their places in the lists."""
        if not len(keys):
            return np.arange(0)
        order = stable_order(keys)
        ordered = keys[order]
        bounds = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
        distinct, added = ordered[bounds[:-1]], bounds[1:] - bounds[:-1]
        self.reserve(int(distinct[-1]) + 1)
        length = self.length[distinct]
        full = length + added > self._room[distinct]
        if full.any():
            self._move(distinct[full], (length + added)[full] * 3 // 2 + 2)
        places = np.empty(len(keys), np.int64)
        places[order] = ranges(length, added)
        targets = self.start[keys] + places
        self.entries[targets, 0], self.entries[targets, 1] = first, second
        self.length[distinct] += added
        return places

    def latest(self, keys: Ints, most: Ints | int, length: Ints | None = None) -> "Latest":
        """At `most` so many entries for each key, of the list as it was at that `length`."""
        length = self.length[keys] if length is None else length
        count = np.minimum(length, most)
        owner, back = np.repeat(np.arange(len(keys)), count), ranges(0 * count, count)
        entries = self.entries.take((self.start[keys] + length - 1)[owner] - back, axis=0)
        return Latest(owner, back, entries[:, 0], entries[:, 1])

    def _move(self, keys: Ints, room: Ints) -> None:
        start = self._used + np.cumsum(room) - room
        self._used += int(room.sum())
        self.entries = grown(self.entries, self._used)
        length = self.length[keys]
        self.entries[ranges(start, length)] = self.entries[ranges(self.start[keys], length)]
        self.start[keys], self._room[keys] = start, room


class Latest(NamedTuple):
    """The latest entries of some lists, list by list and the newest first."""

    owner: Ints
    """The list's position among those asked for."""
    back: Ints
    """How many entries of its list are newer."""
    first: Ints
    second: Ints
