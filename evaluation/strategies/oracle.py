"""The planner, given the true demand of each coming slot."""

from functools import partial

import numpy as np

from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.evaluation.outcome import Outcome
from cellcache.evaluation.strategies.proactive import STRATEGY as PROACTIVE
from cellcache.evaluation.strategy import Demands, Setup, Strategy


def _true_demand(trace: Trace, index: int) -> Demand:
    """The requests of the coming slot, for the items that are known by its start."""
    start, stop = trace.plan_rows[index], trace.plan_rows[min(index + 1, len(trace.plan_rows) - 1)]
    rows = np.arange(start, stop)[trace.item[start:stop] < trace.catalog.known_before(start)]
    items, column = np.unique(trace.item[rows], return_inverse=True)
    requests = np.zeros((len(trace.stations), len(items)))
    np.add.at(requests, (trace.station[rows], column), 1)
    return Demand(items, requests, trace.slots.seconds or 1.0)


def _replay(setup: Setup, _: Demands) -> Outcome:
    outcome = PROACTIVE.replay(setup, partial(_true_demand, setup.trace))
    return Outcome(outcome.record, outcome.tables)


STRATEGY = Strategy(_replay, kind="bound")
