"""A scheme as a strategy."""

from dataclasses import replace
from typing import Any

import numpy as np

from cellcache.arrays import pair_keys
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.errors import InputError
from cellcache.evaluation.replay.loop import PlannedStrategy
from cellcache.placement.contents import Contents
from cellcache.placement.scheme import Scheme


class SchemeStrategy(PlannedStrategy):
    """Plans by the scheme, with its `options`, and changes nothing between plans."""

    def __init__(self, scheme: Scheme, /, **options: Any) -> None:
        self._scheme, self._options = scheme, options
        self.forecaster, self.cells_first = scheme.forecaster, scheme.cells_first

    def plan(self, demand: Demand) -> None:
        given = with_recent(demand, self.past), self.contents(), self.scenario.network
        self.hold(self._checked(self._scheme.plan(*given, **self._options)))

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


def with_recent(demand: Demand, past: Trace) -> Demand:
    """`demand`, told of the requests in the last slot of `past`."""
    last_slot = slice(past.last_slot_start, None)
    return replace(demand, recent=np.stack([past.station[last_slot], past.item[last_slot]]))
