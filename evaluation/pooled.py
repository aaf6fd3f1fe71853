"""One cache with the whole network's capacity: the hardest opponent, though none can build it."""

from dataclasses import replace

import numpy as np

from cellcache.arrays import Bools
from cellcache.evaluation.outcome import Outcome
from cellcache.evaluation.served import ORIGIN, Fills, Served
from cellcache.evaluation.strategy import Setup
from cellcache.evaluation.tables import summarise
from cellcache.placement.network import MACRO, Network

_LARGEST = 2**61


def pooled_network(network: Network) -> Network:
    """All capacity at the macro station, behind links with no limit."""
    capacity = np.zeros_like(network.capacity)
    capacity[MACRO] = min(sum(network.capacity.tolist()), _LARGEST)
    unlimited = np.full_like(network.link_rate, np.inf)
    return replace(network, capacity=capacity, cooperate=False, link_rate=unlimited)


def pooled_outcome(setup: Setup, hits: Bools) -> Outcome:
    """The outcome of a cache at the macro station that serves the requests marked in `hits`."""
    served = Served(0, np.where(hits, np.int32(MACRO), np.int32(ORIGIN)))
    return summarise(setup.trace, setup.network, served, Fills.none())
