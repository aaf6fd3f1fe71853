"""From the chances of storing files to what each helper stores."""

import numpy as np

from cellcache.arrays import Bools, Floats, Ints

_WHOLE = 2**32  # a chance of 1 as an integer, in which the sums below are exact


def draw_caches(chance: Floats, capacity: int, offset: Floats) -> Bools:
    """`[helper, file]`, by Blaszczyszyn and Giovanidis's method for files of one size.

    The chances are laid end to end, and a helper takes the files under its `offset`, the offset
    plus 1, plus 2 and so on. With offsets uniform in [0, 1) each file has exactly its chance, and
    a helper holds the sum of the chances, rounded down or up, and never more than `capacity`.
    """
    # Rounding up keeps a whole sum whole, so that no helper ends one file short.
    ends = np.cumsum(np.ceil(np.clip(chance, 0, 1) * _WHOLE).astype(np.int64))
    total = int(ends[-1])
    most = min(capacity, -(-total // _WHOLE))
    marks = (offset[:, None] * _WHOLE).astype(np.int64) + _WHOLE * np.arange(most)
    holds = np.zeros((len(offset), len(chance) + 1), bool)
    np.put_along_axis(holds, ends.searchsorted(marks, side="right"), True, axis=1)
    return holds[:, :-1]


def lasting_offsets(seed: int, helpers: Ints, items: Ints) -> Floats:
    """`[helper, item]`, uniform in (0, 1), and the same whenever a pair is asked for again."""
    keys = _mixed(helpers.astype(np.uint64) << np.uint64(32) | np.uint64(seed))
    bits = _mixed(keys[:, None] + items.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
    return ((bits >> np.uint64(12)) + 0.5) / 2**52


def priority(chance: Floats, offset: Floats) -> Floats:
    """Rosen's Pareto sampling: a cache that fills by falling priority nearly keeps the chances.

    A file's priority depends on its own chance and offset alone, so that a change in one chance
    moves about one file, where `draw_caches` would shift every file behind it.
    """
    with np.errstate(divide="ignore"):
        return chance / (1 - chance) * (1 - offset) / offset


def _mixed(bits: Ints) -> Ints:
    """The output function of SplitMix64."""
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)
