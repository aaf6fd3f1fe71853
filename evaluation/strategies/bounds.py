"""Reference points that may see the future. Every run adds those that apply."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, pair_keys, split_keys, sums_by, union
from cellcache.columns import is_long, new_column
from cellcache.compiled import kernel
from cellcache.datasets.labels import first_rows
from cellcache.datasets.trace import Trace
from cellcache.demand import LocalDemand, Outlook
from cellcache.evaluation.export import NEVER, next_requests
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.replay.network import median_size, pooled_network
from cellcache.evaluation.replay.strategy import Demands, Kind, Scenario, Strategy
from cellcache.evaluation.strategies.proactive import Proactive, resolved_shares
from cellcache.evaluation.strategies.reactive import pooled_outcome
from cellcache.heap import PLACE, Heap, pop, push
from cellcache.placement.network import MACRO, SparseNetwork
from cellcache.placement.planner.popularity import Tuning
from cellcache.sparse_demand import CellDemand, SparseOutlook

_NEVER_FADES = 1e18
_CACHEFULS_AHEAD = 4
_MOST_SLOTS_AHEAD = 200


class Infinite(Strategy):
    """A cache that keeps everything, and so misses only first requests, and by expiry."""

    kind: Kind = "bound"
    handles_many_cells = True

    def replay(self, scenario: Scenario, demands: Demands) -> Outcome:
        trace = scenario.trace
        first, hits = first_rows(trace.item, len(trace.catalog)), new_column(len(trace), bool, True)
        hits[first[first < len(trace)]] = False
        return pooled_outcome(scenario, hits)


class Belady(Strategy):
    """Belady's rule in one pooled cache: no policy that stores each miss has more hits."""

    kind: Kind = "bound"
    handles_many_cells = True

    def unmet_precondition(self, trace: Trace) -> str | None:
        if is_long(len(trace)):
            return "it needs the whole log in memory"
        if trace.catalog.expiry is not None:
            return "it is a bound only where items never expire"
        sizes = trace.catalog.size[trace.item]
        return (
            None if sizes.min() == sizes.max() else "it is a bound only where items have one size"
        )

    def replay(self, scenario: Scenario, demands: Demands) -> Outcome:
        item, network = scenario.trace.item, pooled_network(scenario.network)
        room = int(network.capacity[MACRO] // max(network.size[item[0]], 1))
        following = next_requests(item)
        following[following == NEVER] = len(item)
        hits = np.zeros(len(item) + 1, bool)
        if room:
            _mark_hits(following, room, np.empty(len(item), PLACE), hits)
        return pooled_outcome(scenario, hits[:-1])


@kernel
def _mark_hits(following: Ints, room: int, heap: Heap, hits: Bools) -> None:
    """Hold requests to come, not items. Those that have passed sink, and are never on top."""
    count = held = 0
    for row in range(len(following)):
        if not hits[row]:
            if held == room:
                hits[pop(heap, count)] = False
                count -= 1
            else:
                held += 1
        push(heap, count, -following[row], 0, following[row])
        hits[following[row]] = True
        count += 1


class Oracle(Proactive):
    """The planner, given the true demand: each coming slot's requests, and those that follow."""

    kind: Kind = "bound"
    forecaster = None
    deployable = False

    def replay(self, scenario: Scenario, demands: Demands) -> Outcome:
        is_sparse = isinstance(scenario.network, SparseNetwork)
        truth = _true_demand_of_active_cells if is_sparse else _true_demand
        outcome = super().replay(scenario, partial(truth, scenario.trace, _horizon(scenario)))
        return replace(outcome, changes=None, held=None, next=None)

    def tune(self, scenario: Scenario, demands: Demands) -> dict[str, Any]:
        # Free fills need no foresight beyond the slot, except to break ties.
        stay = _horizon(scenario) / 2 * float(np.clip(scenario.settings.fill.price, 1e-3, 1))
        return asdict(Tuning(_NEVER_FADES, _NEVER_FADES, stay)) | resolved_shares(scenario)


def _horizon(scenario: Scenario) -> int:
    """How many requests beyond the slot the oracle sees."""
    trace, network = scenario.trace, scenario.network
    slot_requests = len(trace) / (len(trace.slot_bounds) - 1)
    cacheful = sum(network.capacity.tolist()) / max(median_size(network, trace.item), 1)
    return int(min(_CACHEFULS_AHEAD * cacheful, _MOST_SLOTS_AHEAD * slot_requests)) + 1


class _Future(NamedTuple):
    """The requests that the oracle sees, for items that are known by the slot's start."""

    station: Ints
    item: Ints
    coming: Bools
    later: Floats
    """The weight of each beyond the slot, which falls with its distance."""
    seconds: float

    @classmethod
    def of(cls, trace: Trace, ahead: int, index: int) -> Self:
        start = trace.plan_rows[index]
        stop = trace.plan_rows[min(index + 1, len(trace.plan_rows) - 1)]
        rows = np.arange(start, min(stop + ahead, len(trace)))
        rows = rows[trace.item[rows] < trace.catalog.known_before(start)]
        later = (rows >= stop) * (1 - (rows - stop) / ahead)
        seconds = trace.slots.seconds or float(trace.time[stop - 1] - trace.time[start - 1])
        return cls(trace.station[rows], trace.item[rows], rows < stop, later, seconds)


def _true_demand(trace: Trace, ahead: int, index: int) -> Outlook:
    future = _Future.of(trace, ahead, index)
    is_asked = np.zeros(len(trace.catalog), bool)
    is_asked[future.item] = True
    items = np.flatnonzero(is_asked)
    stations = len(trace.stations)
    place = future.station * len(items) + np.cumsum(is_asked)[future.item] - 1

    def counted(weight: Floats | Bools) -> Floats:
        return sums_by(place, weight, stations * len(items)).reshape(stations, len(items))

    return Outlook(
        items,
        counted(future.coming),
        future.seconds,
        steady=counted(future.later),
        unlisted=np.zeros(stations),
        steady_unlisted=np.zeros(stations),
        memory=ahead,
        half_life=1.0,
    )


def _true_demand_of_active_cells(trace: Trace, ahead: int, index: int) -> SparseOutlook:
    """It renews the cells that are about to ask, and all their demand is their own."""
    future = _Future.of(trace, ahead, index)
    stations = union(future.station[future.coming]).astype(np.int64)
    is_active = np.isin(future.station, stations, kind="table")
    keys, copy = np.unique(pair_keys(future.station, future.item)[is_active], return_inverse=True)
    rates = (sums_by(copy, x[is_active], len(keys)) for x in (future.coming, future.later))
    own = LocalDemand(*split_keys(keys), *rates)
    totals = np.array(own.totals(len(trace.stations)))[:, stations]
    return SparseOutlook(
        np.arange(0),
        np.zeros((1, 0)),
        future.seconds,
        steady=np.zeros((1, 0)),
        unlisted=future.coming.sum(keepdims=True).astype(float),
        steady_unlisted=future.later.sum(keepdims=True),
        memory=ahead,
        half_life=1.0,
        cells=CellDemand(stations, totals, np.zeros_like(totals), own),
    )
