"""Every cache stores the items that the whole network asks for most.

Items rank by requests per byte, which gives the most hits: by requests alone, one large item
would push out many small ones that are each almost as popular. With equal sizes the two agree.
"""

import numpy as np

from cellcache.demand import Demand
from cellcache.placement.candidates import Candidates
from cellcache.placement.contents import Contents
from cellcache.placement.fill import fill_by_score, per_byte
from cellcache.placement.network import Network
from cellcache.placement.scheme import Scheme


def plan(demand: Demand, held: Contents, network: Network) -> Contents:
    candidates = Candidates.of(demand, held, network)
    score = per_byte(candidates.requests.sum(axis=0), candidates.size)
    holds = np.zeros_like(candidates.held)
    for station, capacity in enumerate(network.capacity):
        stored = fill_by_score(score, candidates.size, capacity, candidates.held[station])
        holds[station, stored] = True
    return candidates.contents(holds)


SCHEME = Scheme(plan, forecaster="global-counts")
