"""Decayed counts by any key, as each request finds them and as they stand at any later time."""

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.columns import grown
from cellcache.compiled import kernel
from cellcache.key_index import KeyIndex

NO_ROW = -1


class CountTable:
    """Per key, the sum over its requests of `weight * 2 ** -(age / half_life)`, ages in rows.

    Its size follows the keys that were met, and not the catalogue.
    """

    def __init__(self, scale: float, **powers: tuple[int, ...]) -> None:
        """For each kind of weight, the half-lives are `scale` times 2 to these `powers`."""
        self.columns = [(kind, power) for kind, each in powers.items() for power in each]
        self.half_lives = scale * np.exp2([power for _, power in self.columns])
        self.last_row = np.full(1, NO_ROW, np.int64)
        self._counts = np.zeros((1, len(self.columns)), np.float32)
        self._index = KeyIndex()

    @property
    def entries(self) -> int:
        return self._index.entries

    @property
    def keys(self) -> Ints:
        return self._index.keys

    def column(self, kind: str, power: int) -> int:
        return self.columns.index((kind, power))

    def enter(self, keys: Ints, first_row: int) -> tuple[Ints, Ints]:
        """For one request a row: its key's entry, and the key's request before it or `NO_ROW`."""
        known = self.entries
        entry = self._index.enter(keys)
        self.last_row = grown(self.last_row, self.entries)
        self.last_row[known : self.entries] = NO_ROW
        self._counts = grown(self._counts, self.entries)
        previous = np.empty(len(keys), np.int64)
        _link(self.last_row, entry, first_row, previous)
        return entry, previous

    def count(self, entry: Ints, idle: Ints, weights: dict[str, Floats]) -> Floats:
        """Count the requests just entered. Returns `[request, column]` as each found them."""
        added = np.empty((len(entry), len(self.columns)), np.float32)
        for column, (kind, _) in enumerate(self.columns):
            added[:, column] = weights[kind]
        _count(self._counts, 1 / self.half_lives, entry, idle, added)
        return added

    def find(self, keys: Ints) -> Ints:
        return self._index.find(keys)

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


@kernel
def _link(last_row: Ints, entry: Ints, first_row: int, previous: Ints) -> None:
    for k in range(len(entry)):
        previous[k] = last_row[entry[k]]
        last_row[entry[k]] = first_row + k


@kernel
def _count(counts: Floats, fading: Floats, entry: Ints, idle: Ints, added: Floats) -> None:
    """Replaces what each request adds with the count that it found."""
    for k in range(len(entry)):
        for column in range(len(fading)):
            found = counts[entry[k], column] * np.exp2(max(-idle[k] * fading[column], -64.0))
            counts[entry[k], column] = found + added[k, column]
            added[k, column] = found
