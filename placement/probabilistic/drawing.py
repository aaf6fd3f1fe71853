"""From the chances of storing files to what each helper stores.

Blaszczyszyn and Giovanidis's method meets the chances exactly, but a small change of them moves
many files. A replay therefore fills by Rosen's Pareto priority, with a lasting offset per file.
"""

from typing import NamedTuple

import numpy as np

from cellcache.arrays import GOLDEN_GAMMA, Bools, Floats, Ints, splitmix
from cellcache.placement.candidates import Candidates
from cellcache.placement.fill import fill_by_score
from cellcache.placement.network import MACRO, Network
from cellcache.placement.probabilistic.policies import chances
from cellcache.placement.probabilistic.problem import ClosedForm
from cellcache.placement.settings import PolicyName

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
    keys = splitmix(helpers.astype(np.uint64) << np.uint64(32) | np.uint64(seed))
    bits = splitmix(keys[:, None] + items.astype(np.uint64) * GOLDEN_GAMMA)
    return ((bits >> np.uint64(12)) + 0.5) / 2**52


def priority(chance: Floats, offset: Floats) -> Floats:
    """Rosen's Pareto sampling: a cache that fills by falling priority nearly keeps the chances.

    A file's priority depends on its own chance and offset alone, so that a change in one chance
    moves about one file, where `draw_caches` would shift every file behind it.
    """
    with np.errstate(divide="ignore"):
        return chance / (1 - chance) * (1 - offset) / offset


class TierPlan(NamedTuple):
    chance: Floats
    """Per candidate: that a helper of the tier stores it."""
    holds: Bools
    """`[station, candidate]`."""


def plan_tier(
    policy: PolicyName,
    form: ClosedForm,
    popularity: Floats,
    candidates: Candidates,
    network: Network,
    seed: int,
) -> TierPlan:
    """Each cell draws from the chances of a tier whose helpers all have its capacity.

    The paper's macro station has every file. Here it has room for some, and takes those that are
    most popular per byte.
    """
    size = candidates.size
    holds, mean_chance = np.zeros_like(candidates.held), np.zeros(len(size))
    for capacity in np.unique(network.capacity[1:]).tolist():
        cells = np.flatnonzero(network.capacity[1:] == capacity) + 1
        chance, fits = np.zeros(len(size)), size <= capacity
        chance[fits] = chances(policy, form, popularity[fits], size[fits], capacity)
        mean_chance += chance * len(cells) / (network.stations - 1)
        scores = priority(chance, lasting_offsets(seed, cells, candidates.items))
        for cell, score in zip(cells, scores, strict=True):
            holds[cell, fill_by_score(score, size, capacity, candidates.held[cell])] = True
    stored = fill_by_score(popularity / size, size, network.capacity[MACRO], candidates.held[MACRO])
    holds[MACRO, stored] = True
    return TierPlan(mean_chance, holds)
