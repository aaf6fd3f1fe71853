"""A scheme as a strategy."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cellcache.arrays import Ints, pair_keys
from cellcache.columns import new_column
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.errors import InputError
from cellcache.evaluation.metrics.tables import Fills, Served
from cellcache.evaluation.replay.changes import Changes
from cellcache.evaluation.replay.loop import PlannedStrategy
from cellcache.evaluation.replay.routing import play
from cellcache.evaluation.replay.same_everywhere import SameEverywhere
from cellcache.evaluation.replay.strategy import Choices, Scenario
from cellcache.placement.contents import Contents, RoutedContents
from cellcache.placement.network import ORIGIN, Network, SparseNetwork
from cellcache.placement.scheme import Scheme


class SchemeStrategy(PlannedStrategy):
    """Plans by the scheme, with its `options`, and changes nothing between plans."""

    def __init__(self, scheme: Scheme, /, **options: Any) -> None:
        self._scheme, self._options = scheme, options
        self.forecaster, self.cells_first = scheme.forecaster, scheme.cells_first

    @property
    def handles_many_cells(self) -> bool:  # type: ignore[override]
        """Another forecaster's sparse outlook would lack the cells' own demand in its sum."""
        return self._scheme.same_everywhere and self.forecaster == self._scheme.forecaster

    def start(
        self, scenario: Scenario, choices: Choices, past: Trace, held: Contents | None = None
    ) -> None:
        super().start(scenario, choices, past, held)
        self._routes: list[tuple[int, Ints]] = []
        self._alike: SameEverywhere | None = None
        if isinstance(scenario.network, SparseNetwork):
            self._alike = SameEverywhere(self._plan_storable, scenario.network, self._held)

    def _plan_storable(self, demand: Demand, held: Contents, network: Network) -> Contents:
        return self.storable(self._scheme.plan(demand, held, network, **self._options))

    def contents(self) -> Contents:
        return self._alike.contents() if self._alike else super().contents()

    def plan(self, demand: Demand) -> None:
        if self._alike:
            self._changes.append(self._alike.plan(demand, len(self.past)))
            return
        given = with_recent(demand, self.past), self.contents(), self.scenario.network
        planned = self._scheme.plan(*given, **self._options)
        if isinstance(planned, RoutedContents):
            self._routes.append((len(self.past), planned.routes))
            planned = planned.plain()
        self.hold(self._checked(planned))

    def serve(self, changes: Changes, first_row: int) -> tuple[Served, Fills]:
        trace, network = self.scenario.trace, self.scenario.network
        planned = _sources(trace, self._routes) if self._routes else None
        return play(
            trace, network, changes, first_row, cells_first=self.cells_first, planned=planned
        )

    def _checked(self, planned: Contents) -> Contents:
        """A scheme may be the user's own."""
        network, row = self.scenario.network, len(self.past)
        used = np.zeros(network.stations, np.int64)
        np.add.at(used, planned.station, network.size[planned.item])
        if (used > network.capacity).any():
            name = self.past.stations[np.argmax(used > network.capacity)]
            raise InputError(f"The scheme overfills {name} before row {row}. Keep to its capacity.")
        if (planned.fraction != 1).any():
            raise InputError("The scheme stores parts of items. Write it as a strategy instead.")
        copies = np.sort(pair_keys(planned.station, planned.item), kind="stable")
        if not np.diff(copies).all():
            raise InputError("The scheme stores an item twice in one cache. List each copy once.")
        return planned


def _sources(trace: Trace, routes: list[tuple[int, Ints]]) -> Ints:
    """For each request, the station that its slot's routes name, or else the origin."""
    sources = new_column(len(trace), np.int32, ORIGIN)
    ends = [row for row, _ in routes[1:]] + [len(trace)]
    for (start, (cell, item, source)), stop in zip(routes, ends, strict=True):
        asked = pair_keys(trace.station[start:stop], trace.item[start:stop])
        at = pd.Index(pair_keys(cell, item)).get_indexer(asked)
        sources[start:stop] = np.append(source, ORIGIN)[at]
    return sources


def with_recent(demand: Demand, past: Trace) -> Demand:
    """`demand`, told of the requests in the last slot of `past`."""
    last_slot = slice(past.last_slot_start, None)
    return replace(demand, recent=np.stack([past.station[last_slot], past.item[last_slot]]))
