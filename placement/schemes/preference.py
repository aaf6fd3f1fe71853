"""The scheme of Wu, Yang, Cui, He and Wang, "Hierarchical Cooperative Caching Strategy in
Cached-Enabled Heterogeneous Networks", and the baseline that stores the most popular items.
"""

import numpy as np

from cellcache.arrays import Bools, Floats
from cellcache.demand import Demand
from cellcache.placement.candidates import Candidates
from cellcache.placement.contents import Contents
from cellcache.placement.fill import fill_by_score, per_byte
from cellcache.placement.network import MACRO, Network
from cellcache.placement.scheme import Scheme


def preference(demand: Demand, held: Contents, network: Network) -> Contents:
    """The placement and update phases of Section IV-C. Demand stands for the score xi of (12).

    An empty cache is in the placement phase and chooses among all items. After that it chooses
    among what it holds and what was requested since the last plan.
    """
    candidates = Candidates.of(demand, held, network)
    eligible = _eligible(candidates, demand)
    holds = np.zeros_like(candidates.held)

    def fill(station: int, score: Floats) -> None:
        capacity, kept = network.capacity[station], candidates.held[station]
        stored = fill_by_score(score * eligible[station], candidates.size, capacity, kept)
        holds[station, stored] = True

    for cell in range(MACRO + 1, network.stations):
        fill(cell, candidates.requests[cell])
    fill(MACRO, _macro_score(candidates.requests, holds, network.cooperate))
    return candidates.contents(holds)


def _eligible(candidates: Candidates, demand: Demand) -> Bools:
    """`[station, candidate]`: what each cache may choose from."""
    if demand.recent is None:
        return np.ones_like(candidates.held)
    station, item = demand.recent[:, np.isin(demand.recent[1], candidates.items)]
    column = np.searchsorted(candidates.items, item)
    eligible = candidates.held.copy()
    eligible[station, column] = True
    eligible[MACRO, column] = True
    eligible[~candidates.held.any(axis=1)] = True
    return eligible


def _macro_score(score: Floats, cells_hold: Bools, cooperate: bool) -> Floats:
    """(13), summed over the users whom no small cell can serve the item."""
    served = cells_hold.copy()
    if cooperate:
        served[MACRO + 1 :] = cells_hold.any(axis=0)
    return (score * ~served).sum(axis=0)


PREFERENCE = Scheme(preference, forecaster="preference")


def popular(demand: Demand, held: Contents, network: Network) -> Contents:
    """Every cache stores the items that the whole network asks for most.

    Items rank by requests per byte, which gives the most hits: by requests alone, one large item
    would push out many small ones that are each almost as popular.
    """
    candidates = Candidates.of(demand, held, network)
    score = per_byte(candidates.requests.sum(axis=0), candidates.size)
    holds = np.zeros_like(candidates.held)
    for station, capacity in enumerate(network.capacity):
        stored = fill_by_score(score, candidates.size, capacity, candidates.held[station])
        holds[station, stored] = True
    return candidates.contents(holds)


POPULAR = Scheme(popular, forecaster="global-counts", same_everywhere=True)
