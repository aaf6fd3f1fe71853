"""Numbers for 64-bit keys, in the order in which they were met. Compiled code can look them up."""

import numpy as np

from cellcache.arrays import GOLDEN_GAMMA, Ints
from cellcache.columns import grown
from cellcache.compiled import helper, kernel

BLANK = 0
"""The entry of every key that has not been met."""


class KeyIndex:
    """Its size follows the keys that were met, and not their range."""

    def __init__(self) -> None:
        self.entries = 1
        self.keys: Ints = np.zeros(1, np.int64)
        """By entry."""
        self.places: Ints = np.zeros(2, np.int32)
        """Open addressing, from a key's hash to its entry."""

    def enter(self, keys: Ints) -> Ints:
        """The entry of each key, which is a new one if it has not been met."""
        most = self.entries + len(keys)
        self.keys = grown(self.keys, most)
        if 2 * most > len(self.places):
            self.places = np.zeros(2 ** (2 * most).bit_length(), np.int32)
            _place_all(self.places, self.keys, self.entries)
        entry = np.empty(len(keys), np.int64)
        self.entries = _enter(self.places, self.keys, self.entries, keys.astype(np.int64), entry)
        return entry

    def find(self, keys: Ints) -> Ints:
        entry = np.empty(len(keys), np.int64)
        _find(self.places, self.keys, keys.astype(np.int64), entry)
        return entry


@helper
def entry_of(places: Ints, keys: Ints, key: int) -> int:
    """As `KeyIndex.find`, for one key."""
    return places[_place_of(places, keys, key)]


@helper
def _place_of(places: Ints, keys: Ints, key: int) -> int:
    """Where `key` is, or the free place where it belongs. The hash is Knuth's."""
    mask = len(places) - 1
    place = int((np.uint64(key) * GOLDEN_GAMMA) >> np.uint64(33)) & mask
    while places[place] != BLANK and keys[places[place]] != key:
        place = (place + 1) & mask
    return place


@kernel
def _place_all(places: Ints, keys: Ints, entries: int) -> None:
    for entry in range(1, entries):
        places[_place_of(places, keys, keys[entry])] = entry


@kernel
def _find(places: Ints, keys: Ints, wanted: Ints, entry: Ints) -> None:
    for k in range(len(wanted)):
        entry[k] = entry_of(places, keys, wanted[k])


@kernel
def _enter(places: Ints, keys: Ints, entries: int, asked: Ints, entry: Ints) -> int:
    """Returns the new number of entries."""
    for k in range(len(asked)):
        place = _place_of(places, keys, asked[k])
        if places[place] == BLANK:
            places[place] = entries
            keys[entries] = asked[k]
            entries += 1
        entry[k] = places[place]
    return entries
