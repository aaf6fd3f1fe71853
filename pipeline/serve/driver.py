"""Drives the deployed strategy of one macro cell as the replay does, on a window of requests."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.readers.rows import Rows
from cellcache.datasets.trace import Trace
from cellcache.errors import InputError
from cellcache.evaluation.metrics.freshness import History, with_origin_use
from cellcache.evaluation.metrics.sums import Fills, Served
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.replay.changes import Changes
from cellcache.evaluation.replay.loop import PlannedStrategy
from cellcache.evaluation.replay.network import build_network
from cellcache.evaluation.replay.routing import served_so_far
from cellcache.evaluation.replay.strategy import Choices, Scenario
from cellcache.evaluation.strategies.coded import Coded
from cellcache.models.learned.per_request import HeadForecasts
from cellcache.pipeline.params import Params
from cellcache.pipeline.serve.learning import Forecast
from cellcache.pipeline.serve.window import Window
from cellcache.placement.contents import Contents
from cellcache.placement.lookup import Holdings, LastRequest, Router, follow
from cellcache.placement.network import ORIGIN

_NO_WINDOWS = np.zeros(0, np.int64)
"""Real links are not held to a budget."""


class Decisions(NamedTuple):
    changes: Changes
    prefetches: Ints
    """`(row, station, item)`, with rows counted within the batch."""
    station: Ints
    item: Ints
    """These two are the batch's requests."""
    promised: Bools
    """Whether each request's own cache had its item."""
    is_hit: Bools
    """Whether any cache within its reach had."""
    filled_bytes: int
    """From the origin."""
    fetched: Floats | None = None
    """The bytes that each request took from the origin, where items expire."""


@dataclass(frozen=True)
class Deployment:
    name: str
    params: Params
    choices: Choices
    capacity: Ints
    macro_cell: int
    stations: Ints
    """Of the whole network, those of this macro cell."""
    share: float
    """Of all requests."""

    def new_strategy(self) -> PlannedStrategy:
        strategy = resolve_strategy(self.name, self.params.options)
        if not isinstance(strategy, PlannedStrategy):
            raise InputError(
                f"The run deploys {self.name}, which makes no plans. Run with `deploy` set to "
                "prefetching, proactive or steered."
            )
        return strategy


class Driver:
    def __init__(
        self, deployment: Deployment, past: Trace, held: Contents, first: Forecast
    ) -> None:
        """It takes the request heads of the `first` forecast, but plans nothing yet."""
        is_coded = isinstance(deployment.new_strategy(), Coded)
        if is_coded or ((held.fraction > 0) & (held.fraction < 1)).any():
            raise InputError(f"{deployment.name} stores coded packets, which no HTTP cache can.")
        self.deployment = deployment
        self._forecast = first
        self._start(Window(past, deployment.params, held.item), held)

    def _start(self, window: Window, held: Contents) -> None:
        deployment, past = self.deployment, window.trace
        network = build_network(past, deployment.params, deployment.capacity)
        heads = self._forecast.heads_of(deployment.macro_cell)
        share = 1.0 if self._forecast.is_regional else deployment.share
        self._per_request = HeadForecasts({0: heads}, share)
        network = replace(network, size=window.size)
        scenario = Scenario(past, deployment.params, network, per_request=self._per_request)
        held = replace(held, item=np.searchsorted(window.old_codes, held.item).astype(np.int32))
        self.window, self.strategy = window, deployment.new_strategy()
        self.strategy.start(scenario, deployment.choices, past, held)
        self.strategy.take_changes()
        contents = self.strategy.contents()
        self._router = Router.of(network, Holdings.of(network, self.strategy.cells_first))
        self.holds = self._router.holdings.table
        """`[item, station]`, by the strategy."""
        self.holds[contents.item, contents.station] = True
        self._last = LastRequest()
        self._history = History(len(window.size), float(past.time[-1:].sum()))
        self._fills = Fills.none()
        """Those after the latest request, which the next one will find done."""

    def renew(self) -> Decisions:
        """Start again from the latest requests and what is held. Items get new codes."""
        held = self.strategy.standing()
        self._start(self.window.renewed(held.item), held)
        return self.plan(self._forecast)

    def plan(self, forecast: Forecast) -> Decisions:
        self._forecast, deployment = forecast, self.deployment
        self._per_request.adopt(forecast.heads_of(deployment.macro_cell), self.window.rows)
        codes = self.window.codes(forecast.ids, forecast.sizes)
        self.window.adopt(codes, forecast.expiry)
        demand = forecast.outlook.with_codes(codes)
        if len(deployment.stations) < len(demand.requests):
            demand = demand.of_stations(deployment.stations, deployment.share)
        self.strategy.begin_slot(demand)
        return self._decisions(self.window.rows, np.empty((0, 3), np.int64))

    def observe(self, rows: Rows, station: Ints, slot: Ints) -> Decisions:
        first = self.window.rows
        self.window.append(rows, station, slot)
        self.strategy.observe(self.window.trace)
        return self._decisions(first, self.strategy.prefetches() - np.array([first + 1, 0, 0]))

    def _decisions(self, first: int, prefetches: Ints) -> Decisions:
        changes, past = self.strategy.take_changes(), self.window.trace
        station, item = (np.array(column[first:], np.int64) for column in (past.station, past.item))
        lines = changes.journal() - np.array([first, 0, 0, 0])
        batch = self._router.of_batch(station, item, _NO_WINDOWS)
        if past.catalog.expiry:
            batch = batch._replace(
                terms=batch.terms._replace(macro_holds=np.zeros(len(item), bool))
            )
        source = follow(batch, lines, self._last)
        if len(item):
            self._last = LastRequest.of(batch, -1)
        filled = int(self.window.size[changes.item[source == ORIGIN]].sum())
        served = replace(served_so_far(batch, 0), first_row=first)
        if past.catalog.expiry:
            size = self.window.size[changes.item]
            fills = Fills(changes.before, source, changes.station, size, changes.item)
            served = self._with_expiry(served, fills.part(source != changes.station))
        promised = served.source == station
        is_hit = served.source != ORIGIN
        fetched = served.origin.fetched if served.origin else None
        return Decisions(changes, prefetches, station, item, promised, is_hit, filled, fetched)

    def _with_expiry(self, served: Served, fills: Fills) -> Served:
        past, network = self.window.trace, self.strategy.scenario.network
        fills = self._fills.joined(fills)
        self._fills = fills.part(fills.before >= len(past))
        return with_origin_use(past, network, served, fills, history=self._history)[0]
