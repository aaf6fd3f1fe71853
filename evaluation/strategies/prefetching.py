"""`proactive`, and after each request a fetch of what that user is likely to ask for next."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Phase, Trace
from cellcache.demand import Demand
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.metrics.tables import Served
from cellcache.evaluation.replay.changes import Changes
from cellcache.evaluation.replay.loop import PlannedStrategy
from cellcache.evaluation.replay.network import median_size
from cellcache.evaluation.replay.strategy import Choices, Demands, Scenario
from cellcache.evaluation.replay.tuning import Validation
from cellcache.evaluation.strategies.proactive import Proactive
from cellcache.placement.contents import Contents
from cellcache.placement.network import MACRO, ORIGIN
from cellcache.placement.prefetch import Guesses, PrefetchBuffers, Requests
from cellcache.progress import progress
from cellcache.units import parse_fraction, parse_seconds

_BUFFER_SHARES = (0.005, 0.02, 0.08, 0.2)
_NO_GUESSES: tuple[Ints, Ints, Floats] = (
    np.zeros(0, np.int64),
    np.zeros(0, np.int32),
    np.zeros(0, np.float32),
)


class Prefetching(PlannedStrategy):
    forecaster = "learned"
    needs_tail = False
    weighs_expiry = True

    def __init__(self) -> None:
        self._plain = Proactive()

    def tune(self, scenario: Scenario, demands: Demands) -> dict[str, Any]:
        """Those of `proactive`, and the buffers that gain most hits within the overhead."""
        best = self._plain.tune(scenario, demands) | {"buffer_share": 0.0}
        overhead = parse_fraction(scenario.settings.prefetch.overhead)
        if not (overhead and (validation := Validation.of(scenario, demands))):
            return best
        most_hits, plain_bytes = validation.hits_and_origin_bytes(self, best)
        for share in progress(_BUFFER_SHARES, "Sizing the prefetch buffers", len(_BUFFER_SHARES)):
            candidate = best | {"buffer_share": share}
            hits, origin_bytes = validation.hits_and_origin_bytes(self, candidate)
            if hits.sum() > most_hits.sum() and origin_bytes <= plain_bytes * (1 + overhead):
                best, most_hits = candidate, hits
            elif hits.sum() < most_hits.sum() and best["buffer_share"]:
                break
        return best

    def start(
        self, scenario: Scenario, choices: Choices, past: Trace, held: Contents | None = None
    ) -> None:
        super().start(scenario, choices, past, held)
        network, settings = scenario.network, scenario.settings
        room = _buffer_room(scenario, past, choices["buffer_share"])
        self._plain.start(scenario, choices, past, held)
        self._planners = [self._plain]
        if room.any():
            smaller = replace(scenario, network=replace(network, capacity=network.capacity - room))
            self._planners.append(copy(self._plain))
            self._planners[-1].start(smaller, choices, past, held)
        overhead = parse_fraction(settings.prefetch.overhead)
        self._buffers = PrefetchBuffers(
            network, room, overhead, settings.fill.cache_price, len(Phase)
        )
        self._journal: list[Ints] = []
        self._note_storable()
        if held is not None:
            resumed = (Changes.between(Contents.empty(), p.contents(), 0) for p in self._planners)
            self._follow(len(past), list(resumed))
            self._journal = [Changes.between(held, self.contents(), len(past)).journal()]

    def plan(self, demand: Demand) -> None:
        for planner in self._planners:
            planner.plan(demand)
        self._note_storable()
        self.react(slice(len(self.past), len(self.past)))

    def _note_storable(self) -> None:
        """As of the plan, so that guesses do not depend on how the requests are batched."""
        self._is_storable = self.usable.is_storable.copy() if self.usable else None

    def react(self, rows: slice) -> None:
        for planner in self._planners:
            planner.observe(self.past)
        self._follow(rows.start, [planner.take_changes() for planner in self._planners])

    def _follow(self, first: int, changes: list[Changes]) -> None:
        past = self.past
        columns = (np.array(c[first:], np.int64) for c in (past.station, past.item, past.phase))
        requests = Requests(first, np.array(past.time[first:]), *columns)
        lead = partial(_lead, self.scenario)
        row, item, chance = _NO_GUESSES
        if len(self._planners) > 1:
            row, item, chance = self.scenario.per_request.guesses(past, first, lead)
        if self._is_storable is not None:
            row, item, chance = (x[self._is_storable[item]] for x in (row, item, chance))  # type: ignore[assignment]
        guesses = Guesses(row, item, chance, lead(past.station[row], item))
        plain, planned = changes[0].journal(), changes[-1].journal()
        self._journal.append(self._buffers.follow(requests, guesses, planned, plain))

    def contents(self) -> Contents:
        return Contents.of_table(self._buffers.holds)

    def take_changes(self) -> Changes:
        journal, self._journal = np.concatenate([np.empty((0, 4), int), *self._journal]), []
        return Changes.net_of(journal)

    def prefetches(self) -> Ints:
        return self._buffers.issued

    def report(self, outcome: Outcome, served: Served) -> None:
        tally = self._buffers.tally[Phase.TEST]
        outcome.record.metrics.update(
            prefetched_bytes=float(tally["bytes"]),
            wasted_prefetch_bytes=float(tally["bytes"] - tally["used_bytes"]),
            used_prefetch_share=float(tally["used"] / max(tally["count"], 1)),
            expected_prefetch_share=float(tally["expected"] / max(tally["count"], 1)),
        )

    def plan_next(
        self, scenario: Scenario, demand: Demand | None, held: Contents, choices: Choices
    ) -> Contents:
        """A plan that stands for a whole slot cannot prefetch, so it takes all the room."""
        return self._plain.plan_next(scenario, demand, held, choices)


def _lead(scenario: Scenario, station: Ints, item: Ints) -> Floats:
    network, given = scenario.network, scenario.settings.prefetch.lead
    if given is not None:
        return np.full(len(item), parse_seconds(given))
    return network.origin_delay + network.size[item] * network.byte_delay[ORIGIN, station]


def _buffer_room(scenario: Scenario, past: Trace, share: float) -> Ints:
    """A whole number of typical items in each cache that users ask first."""
    capacity = scenario.network.capacity
    if not (share and len(past)):
        return 0 * capacity
    typical = int(median_size(scenario.network, past.item))
    room = (capacity * share).astype(np.int64) // typical * typical
    room[MACRO] *= bool((past.station == MACRO).any() or not room[MACRO + 1 :].all())
    return room
