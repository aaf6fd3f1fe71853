"""The planner, given the true demand: each coming slot's requests, and those that follow."""

from dataclasses import replace
from functools import partial

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.evaluation.outcome import Outcome
from cellcache.evaluation.strategies.proactive import replay_tuned
from cellcache.evaluation.strategy import Demands, Setup, Strategy
from cellcache.models.outlook import Outlook
from cellcache.placement.planner.interest import Tuning

_NEVER_FADES = 1e18
_CACHEFULS_AHEAD = 4
_MOST_SLOTS_AHEAD = 200


def _replay(setup: Setup, _: Demands) -> Outcome:
    trace, network = setup.trace, setup.network
    slot_requests = len(trace) / (len(trace.slot_bounds) - 1)
    cacheful = sum(network.capacity.tolist()) / max(float(np.median(network.size[trace.item])), 1)
    ahead = int(min(_CACHEFULS_AHEAD * cacheful, _MOST_SLOTS_AHEAD * slot_requests)) + 1
    # Free fills need no foresight beyond the slot, except to break ties.
    stay = ahead / 2 * float(np.clip(setup.settings.fill.price, 1e-3, 1))
    tuning = Tuning(_NEVER_FADES, _NEVER_FADES, stay)
    outcome = replay_tuned(setup, partial(_true_demand, trace, ahead), tuning)
    return replace(outcome, changes=None, held=None, next=None)


def _true_demand(trace: Trace, ahead: int, index: int) -> Outlook:
    """Only of items that are known by the slot's start, like any forecast."""
    start, stop = trace.plan_rows[index], trace.plan_rows[min(index + 1, len(trace.plan_rows) - 1)]
    rows = np.arange(start, min(stop + ahead, len(trace)))
    rows = rows[trace.item[rows] < trace.catalog.known_before(start)]
    is_asked = np.zeros(len(trace.catalog), bool)
    is_asked[trace.item[rows]] = True
    items, column = np.flatnonzero(is_asked), np.cumsum(is_asked)[trace.item[rows]] - 1
    stations = len(trace.stations)

    def counted(weight: Floats | Ints) -> Floats:
        cells = trace.station[rows] * len(items) + column
        sums = np.bincount(cells, weight, stations * len(items))
        return sums.reshape(stations, len(items)).astype(float, copy=False)

    later = counted((rows >= stop) * (1 - (rows - stop) / ahead))
    return Outlook(
        items,
        counted(rows < stop),
        trace.slots.seconds or float(trace.time[stop - 1] - trace.time[start - 1]),
        steady=later,
        unlisted=np.zeros(stations),
        steady_unlisted=np.zeros(stations),
        memory=ahead,
        half_life=1.0,
    )


STRATEGY = Strategy(_replay, kind="bound")
