"""Decayed counts by any key, as each request finds them and as they stand at any later time."""

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.compiled import helper, kernel
from cellcache.models.counting.history import grown

NO_ROW = -1
_BLANK = 0
"""The entry of every key that has had no request."""
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
"""Knuth's multiplicative hash."""


class CountTable:
    """Per key, the sum over its requests of `weight * 2 ** -(age / half_life)`, ages in rows.

    Its size follows the keys that were met, and not the catalogue.
    """

    def __init__(self, scale: float, **powers: tuple[int, ...]) -> None:
        """For each kind of weight, the half-lives are `scale` times 2 to these `powers`."""
        self.columns = [(kind, power) for kind, each in powers.items() for power in each]
        self.half_lives = scale * np.exp2([power for _, power in self.columns])
        self.entries = 1
        self.keys = np.zeros(1, np.int64)
        self.last_row = np.full(1, NO_ROW, np.int64)
        self._counts = np.zeros((1, len(self.columns)), np.float32)
        self._index = np.zeros(2, np.int32)
        """Open addressing, from a key's hash to its entry."""

    def column(self, kind: str, power: int) -> int:
        return self.columns.index((kind, power))

    def enter(self, keys: Ints, first_row: int) -> tuple[Ints, Ints]:
        """For one request a row: its key's entry, and the key's request before it or `NO_ROW`."""
        self._reserve(self.entries + len(keys))
        entry = np.empty(len(keys), np.int64)
        previous = np.empty(len(keys), np.int64)
        table = (self._index, self.keys, self.last_row)
        self.entries = _enter(
            *table, self.entries, keys.astype(np.int64), first_row, entry, previous
        )
        return entry, previous

    def count(self, entry: Ints, idle: Ints, weights: dict[str, Floats]) -> Floats:
        """Count the requests just entered. Returns `[request, column]` as each found them."""
        added = np.empty((len(entry), len(self.columns)), np.float32)
        for column, (kind, _) in enumerate(self.columns):
            added[:, column] = weights[kind]
        _count(self._counts, 1 / self.half_lives, entry, idle, added)
        return added

    def find(self, keys: Ints) -> Ints:
        entry = np.empty(len(keys), np.int64)
        _find(self._index, self.keys, keys.astype(np.int64), entry)
        return entry

    def at(self, entry: Ints, now: int) -> Floats:
        """`[entry, column]` as the request in row `now` would find them."""
        idle = (now - self.last_row[entry]).astype(np.float32)
        powers = np.outer(-np.log(2, dtype="f4") / self.half_lives.astype("f4"), idle)
        # Near its least values single precision is slow, and such a count is as good as none.
        return self._counts.take(entry, axis=0) * np.exp(np.maximum(powers, -40)).T

    def of_all(self, kind: str, power: int, now: int) -> Floats:
        """One column of `at`, for every entry."""
        column = self.column(kind, power)
        idle = now - self.last_row[: self.entries]
        return self._counts[: self.entries, column] * np.exp2(-idle / self.half_lives[column])

    def _reserve(self, entries: int) -> None:
        self.keys = grown(self.keys, entries)
        self.last_row = grown(self.last_row, entries)
        self._counts = grown(self._counts, entries)
        if 2 * entries > len(self._index):
            self._index = np.zeros(2 ** (2 * entries).bit_length(), np.int32)
            _index_all(self._index, self.keys, self.entries)


@helper
def _place_of(index: Ints, keys: Ints, key: int) -> int:
    """Where `key` is in the `index`, or the free place where it belongs."""
    mask = len(index) - 1
    place = int((np.uint64(key) * _GOLDEN_RATIO) >> np.uint64(33)) & mask
    while index[place] != _BLANK and keys[index[place]] != key:
        place = (place + 1) & mask
    return place


@kernel
def _index_all(index: Ints, keys: Ints, entries: int) -> None:
    for entry in range(1, entries):
        index[_place_of(index, keys, keys[entry])] = entry


@kernel
def _find(index: Ints, keys: Ints, wanted: Ints, entry: Ints) -> None:
    for k in range(len(wanted)):
        entry[k] = index[_place_of(index, keys, wanted[k])]


@kernel
def _enter(
    index: Ints,
    keys: Ints,
    last_row: Ints,
    entries: int,
    asked: Ints,
    first_row: int,
    entry: Ints,
    previous: Ints,
) -> int:
    """Returns the new number of entries."""
    for k in range(len(asked)):
        place = _place_of(index, keys, asked[k])
        if index[place] == _BLANK:
            index[place] = entries
            keys[entries] = asked[k]
            last_row[entries] = NO_ROW
            entries += 1
        entry[k] = index[place]
        previous[k] = last_row[entry[k]]
        last_row[entry[k]] = first_row + k
    return entries


@kernel
def _count(counts: Floats, fading: Floats, entry: Ints, idle: Ints, added: Floats) -> None:
    """Replaces what each request adds with the count that it found."""
    for k in range(len(entry)):
        for column in range(len(fading)):
            found = counts[entry[k], column] * np.exp2(max(-idle[k] * fading[column], -64.0))
            counts[entry[k], column] = found + added[k, column]
            added[k, column] = found
