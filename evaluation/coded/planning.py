"""From a forecast and what is held to the packets of the next slot."""

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.demand import Demand
from cellcache.evaluation.coded.scheme import Arrangement, CodedScheme
from cellcache.evaluation.coded.stock import Stock
from cellcache.evaluation.strategy import Setup
from cellcache.models.outlook import Outlook
from cellcache.placement.coded.knapsack import climb
from cellcache.placement.coded.problem import CodedProblem, Refill, Storage
from cellcache.placement.coded.rounding import floor_packets
from cellcache.placement.network import MACRO

HALF_LIVES = 1.0


class Planner:
    """The scheme fills the small cells. The macro cache then takes what they leave most in want."""

    def __init__(self, setup: Setup, scheme: CodedScheme) -> None:
        self._setup, self._scheme = setup, scheme
        self.arrangement = Arrangement.of(setup, scheme)
        capacity = setup.network.capacity.astype(float)
        self._macro_storage = Storage.fixed(capacity[:1])
        self._cell_storage = Storage.fixed(capacity[1:])
        if setup.settings.coded.storage == "shared":
            self._cell_storage = Storage.shared(capacity[1:].sum(), len(capacity) - 1)

    def plan(self, demand: Demand, stock: Stock, row: int) -> tuple[Ints, Ints]:
        """Candidates, which include all that is held, and their packets, `[station, candidate]`."""
        packets = stock.packets
        items, rates, fill_cost = self._candidates(demand, stock, row)
        sizes, held = self._setup.network.size[items].astype(float), stock.counts[items].T / packets
        problem = CodedProblem(sizes, -np.expm1(-rates[1:]), self._cell_storage)
        fractions = self._scheme.place(problem, Refill(held[1:], fill_cost), self.arrangement)
        in_cells = floor_packets(fractions, sizes, self._cell_storage, packets)
        lacking = np.ones(rates.shape)
        lacking[1:] -= self.arrangement.delivery.most_reach(in_cells / packets)
        room, refill = self._macro_storage.room[0], Refill(held[MACRO], fill_cost)
        at_macro = climb(*_saved_misses(lacking, rates), sizes, room, refill)
        at_macro = floor_packets(at_macro[None], sizes, self._macro_storage, packets)
        return items, np.concatenate([at_macro, in_cells])

    def _candidates(self, demand: Demand, stock: Stock, row: int) -> tuple[Ints, Floats, float]:
        """The items worth a thought, their requests per window, and a fill's cost per window."""
        price, windows = (
            self._setup.settings.fill.price,
            self.arrangement.windows_in(demand.seconds),
        )
        requests, slots = self._lasting(demand, row) if price else (demand.requests, 1.0)
        is_candidate = stock.is_held.copy()
        is_candidate[demand.items[requests.sum(axis=0) * slots > price]] = True
        if self._scheme.whole_catalog:
            is_candidate[: self._setup.trace.catalog.known_before(row)] = True
        items, listed = np.flatnonzero(is_candidate), is_candidate[demand.items]
        rates = np.zeros((len(requests), len(items)))
        rates[:, np.searchsorted(items, demand.items[listed])] = requests[:, listed] / windows
        return items, rates, price / (slots * windows)

    def _lasting(self, demand: Demand, row: int) -> tuple[Floats, float]:
        """The mean requests per slot while a fill can pay off, and for how many slots it can.

        That is the half-life of popularity where the forecaster gives one, else the log's age.
        """
        if not isinstance(demand, Outlook):
            return demand.requests, float(
                max(np.searchsorted(self._setup.trace.slot_bounds, row), 1)
            )
        slots = max(demand.half_life * HALF_LIVES, 1.0)
        return (demand.requests + (slots - 1) * demand.steady) / slots, slots


def _saved_misses(lacking: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """Steps for `climb`: a packet at the macro cache helps each station that still lacks one."""
    order = np.argsort(lacking, axis=0, kind="stable"), np.arange(lacking.shape[1])
    return lacking[order], np.cumsum(rates[order][::-1], axis=0)[::-1]
