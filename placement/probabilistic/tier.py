"""Plans a network of cells as a few helpers out of Liu and Yang's tier."""

from typing import NamedTuple

import numpy as np

from cellcache.arrays import Bools, Floats
from cellcache.placement.candidates import Candidates
from cellcache.placement.fill import fill_by_score
from cellcache.placement.network import MACRO, Network
from cellcache.placement.probabilistic.closed_form import ClosedForm
from cellcache.placement.probabilistic.drawing import lasting_offsets, priority
from cellcache.placement.probabilistic.policies import chances
from cellcache.placement.probabilistic.settings import Policy


class TierPlan(NamedTuple):
    chance: Floats
    """Per candidate: that a helper of the tier stores it."""
    holds: Bools
    """`[station, candidate]`."""


def plan_tier(
    policy: Policy,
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
