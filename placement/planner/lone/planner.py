"""Plans many caches that stand alone. Its work follows the requests and the renewed forecasts.

No cache serves another's users, so each is a knapsack of its own, and only copies have any state.
"""

from collections.abc import Callable, Sequence

import numpy as np

from cellcache.arrays import Ints, ranges, sums_by
from cellcache.columns import partitions
from cellcache.demand import Outlook
from cellcache.heap import PLACE
from cellcache.placement.contents import Contents
from cellcache.placement.network import MACRO, ORIGIN, SparseNetwork
from cellcache.placement.planner.costs import breaking_ties, new_prices
from cellcache.placement.planner.lone.state import new_state
from cellcache.placement.planner.lone.swaps import Renewed, follow_requests, plan_cells
from cellcache.placement.planner.planner import Pricing
from cellcache.placement.planner.popularity import (
    Hazards,
    Tuning,
    counted_popularity,
    expect_all,
    expecting,
    with_forecast,
)
from cellcache.sparse_demand import SparseOutlook


class LoneCellPlanner:
    """It is driven like `Planner`."""

    def __init__(
        self,
        network: SparseNetwork,
        pricing: Pricing,
        tuning: Tuning,
        past: Sequence[Ints],
        hazards: Callable[[slice], Hazards] = lambda _: Hazards.none(),
    ) -> None:
        self._tuning = tuning
        self._pricing = pricing.with_thrift(tuning.thrift)
        stations, items = past
        as_one = (np.broadcast_to(0, len(items)), items)
        self._popularity, mean_size = counted_popularity(
            network.size, 1, tuning, as_one, lambda rows: _of_others(hazards(rows))
        )
        prices = new_prices(network, pricing.objective)
        prices = breaking_ties(prices, tuning.thrift, tuning.miss_weight, mean_size)
        self._state = new_state(network, len(self._popularity.lifetimes))
        self._state.cells["miss"] = prices.per_byte[:, ORIGIN]
        self._state.cells["hop"] = prices.per_byte[:, MACRO]
        self._count_cells(stations)

        self._terms = self._state.terms[0]
        self._terms["per_miss"] = prices.per_miss
        self._terms["cache_price"] = pricing.cache_price
        self._terms["caution"] = tuning.caution or 0.0
        self._terms["trust"] = tuning.trust * (1 - tuning.reuse)
        self._terms["burst_worth"] = self._popularity.clock[0]["local_worth"] * (1 - tuning.reuse)
        self._popularity.clock["local_worth"] = 0
        self._listed: Ints = np.empty(0, np.int64)
        self._journal: list[Ints] = []
        self._loaded = False

    def _count_cells(self, stations: Ints) -> None:
        cells = self._state.cells
        for rows in partitions(0, len(stations)):
            age = len(stations) - 1 - np.arange(rows.start, rows.stop)
            cells["requests"] += sums_by(
                stations[rows], np.exp2(-age / self._tuning.memory), len(cells)
            )
        cells["counted_at"] = len(stations)

    def resume(self, held: Contents) -> None:
        """Start from `held`. Where items have grown, the largest are left out."""
        state = self._state
        cells = state.cells
        held = held.part(np.lexsort((state.size[held.item], held.station)))
        size = state.size[held.item]
        first = np.searchsorted(held.station, held.station)
        taken = np.cumsum(size)
        taken -= (taken - size)[first]
        fits = taken <= cells["capacity"][held.station]
        held = held.part(fits & (np.arange(len(size)) - first < cells["places"][held.station]))
        cells["count"] = np.bincount(held.station, minlength=len(cells))
        cells["unranked"] = cells["count"]
        np.subtract.at(cells["room"], held.station, state.size[held.item])
        state.copies["item"][ranges(cells["start"], cells["count"])] = held.item
        np.add.at(state.copies_of, held.item, 1)
        self._loaded = True

    def plan(self, outlook: Outlook) -> None:
        """Fill and evict in the cells that `outlook` renews. A dense one renews them all."""
        if not isinstance(outlook, SparseOutlook):
            outlook = SparseOutlook.from_dense(outlook)
        renewed = self._apply_forecast(outlook)
        self._terms["budget"] = self._pricing.budget
        # The first load is the cost of having caches at all, which no policy can avoid.
        self._terms["price"] = self._pricing.price if self._loaded else 0.0
        candidates = np.empty(len(renewed.leading) + np.diff(renewed.bounds).max(initial=0), PLACE)
        done = 0
        while done < len(renewed.stations):
            done = plan_cells(self._popularity, self._state, renewed, done, candidates)
            self._file_journal()
        self._terms["price"] = self._pricing.price
        self._loaded = True

    def _apply_forecast(self, outlook: SparseOutlook) -> Renewed:
        state, cells = self._state, outlook.cells
        state.items[self._listed] = 0
        self._popularity, self._listed = with_forecast(
            self._popularity, self._listed, outlook, self._tuning
        )
        state.items["coming"][outlook.items] = outlook.shares[0]
        state.items["steady"][outlook.items] = outlook.shares[1]
        state.cells["coming"][cells.stations] = cells.spread[0]
        state.cells["steady"][cells.stations] = cells.spread[1]
        typical = outlook.typical_requests[0]
        self._terms["coming"] = outlook.coming_requests[0]
        self._terms["steady"] = typical
        self._terms["steady_worth"] = self._popularity.clock[0]["slow_worth"] / (typical or 1)

        expected = np.empty((len(self._listed), 1))
        expect_all(self._popularity, self._listed, expected)
        size = np.maximum(state.size[self._listed], 1)
        per_byte = expected[:, 0] * (self._terms["per_miss"] / size + state.cells["miss"][-1])
        return Renewed(
            np.array(cells.stations, np.int64),
            np.append(np.searchsorted(cells.own.station, cells.stations), len(cells.own.item)),
            np.array(cells.own.item, np.int64),
            np.array(cells.own.requests + self._terms["steady_worth"] * cells.own.steady, float),
            self._listed[np.argsort(-per_byte, kind="stable")],
        )

    def follow(self, stations: Ints, items: Ints, hazards: Hazards | None = None) -> None:
        """Go through requests in order, deciding after each whether to keep its item."""
        self._popularity = expecting(self._popularity, _of_others(hazards or Hazards.none()))
        stations, items = (np.array(column, np.int64) for column in (stations, items))
        may_keep = self._tuning.caution is not None and self._loaded
        done = 0
        while done < len(items):
            done = follow_requests(self._popularity, self._state, stations, items, done, may_keep)
            self._file_journal()

    def contents(self) -> Contents:
        cells = self._state.cells
        station = np.repeat(np.arange(len(cells)), cells["count"])
        item = self._state.copies["item"][ranges(cells["start"], cells["count"])]
        return Contents.of_copies(station, item).part(np.lexsort((item, station)))

    def take_journal(self) -> Ints:
        """The changes since the last call, as `(requests so far, station, item, +1 or -1)`."""
        lines = np.concatenate([self._state.journal[:0], *self._journal])
        self._journal = []
        return lines

    def _file_journal(self) -> None:
        if self._terms["lines"]:
            self._journal.append(self._state.journal[: self._terms["lines"]].copy())
            self._terms["lines"] = 0


def _of_others(hazards: Hazards) -> Hazards:
    """With its two rows exchanged, as the network's estimate goes by the other cells' requests."""
    return hazards._replace(amplitudes=np.ascontiguousarray(hazards.amplitudes[:, ::-1]))
