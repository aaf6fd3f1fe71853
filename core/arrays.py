"""Names for array types, and operations on arrays of codes that several packages share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.integer[Any]]
Floats = NDArray[np.floating[Any]]
Bools = NDArray[np.bool_]

GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
"""The step between SplitMix64's states."""


def largest(values: Floats, count: int) -> Ints:
    """Positions of the `count` largest values, in rising order. Ties go to the later position."""
    if len(values) <= count:
        return np.arange(len(values))
    if count == 0:
        return np.arange(0)
    threshold = np.partition(values, -count)[-count]
    chosen = values >= threshold
    surplus = np.count_nonzero(chosen) - count
    if surplus:
        chosen[np.flatnonzero(values == threshold)[:surplus]] = False
    return np.flatnonzero(chosen)


def locate(sorted_codes: Ints, codes: Ints) -> Ints:
    """The position of each of `codes` in `sorted_codes`, or -1."""
    if not len(sorted_codes):
        return np.full(len(codes), -1)
    place = np.minimum(np.searchsorted(sorted_codes, codes), len(sorted_codes) - 1)
    return np.where(sorted_codes[place] == codes, place, -1)


def union(*codes: Ints) -> Ints:
    """The distinct codes in rising order; on short arrays, much faster than `numpy.unique`."""
    merged = np.sort(np.concatenate(codes))
    distinct = np.ones(len(merged), dtype=bool)
    distinct[1:] = merged[1:] != merged[:-1]
    return merged[distinct]


def sums_by(group: Ints, amounts: Floats | Ints | Bools, groups: int = 0) -> Floats:
    """The total of `amounts` in each group; floats, even where there are no amounts."""
    return np.bincount(group, amounts, groups).astype(float, copy=False)


def stable_order(codes: Ints) -> Ints:
    """A stable argsort, several times faster than numpy's."""
    keys = codes.astype(np.int64)
    keys <<= 32
    keys |= np.arange(len(codes), dtype=np.uint32)
    keys.sort()
    keys &= 0xFFFFFFFF
    return keys


def pair_keys(first: Ints, second: Ints) -> Ints:
    """One number per pair of codes, which sorts by the first and then by the second."""
    return first.astype(np.int64) << 32 | second


def split_keys(keys: Ints) -> tuple[Ints, Ints]:
    """The reverse of `pair_keys`."""
    return keys >> 32, keys & 0xFFFFFFFF


def ranges(start: Ints, length: Ints) -> Ints:
    """Each `arange(start, start + length)`, joined."""
    shift = np.repeat(start - np.cumsum(length) + length, length)
    return shift + np.arange(len(shift))


def splitmix(state: Ints) -> Ints:
    """SplitMix64's output function: 64 random bits for each unsigned `state`."""
    bits = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)
