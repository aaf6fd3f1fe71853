"""The bound of a cache that keeps everything, and so misses only an item's first request."""

import numpy as np

from cellcache.evaluation.outcome import Outcome
from cellcache.evaluation.pooled import pooled_outcome
from cellcache.evaluation.strategy import Demands, Setup, Strategy


def _replay(setup: Setup, _: Demands) -> Outcome:
    rows = np.arange(len(setup.trace))
    first_request = np.full(len(setup.trace.catalog), len(rows))
    np.minimum.at(first_request, setup.trace.item, rows)
    return pooled_outcome(setup, first_request[setup.trace.item] != rows)


STRATEGY = Strategy(_replay, kind="bound")
