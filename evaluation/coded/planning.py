"""From a forecast and what is held to the packets of the next slot."""

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.demand import Demand
from cellcache.evaluation.coded.scheme import Arrangement, CodedScheme
from cellcache.evaluation.coded.stock import Stock
from cellcache.evaluation.strategy import Setup
from cellcache.models.outlook import Outlook
from cellcache.placement.coded.knapsack import Steps, climb
from cellcache.placement.coded.problem import CodedProblem, Refill, Storage
from cellcache.placement.coded.rounding import floor_packets
from cellcache.placement.network import MACRO

_PAYBACK_HALF_LIVES = 0.5
"""How soon a fill must pay for itself, in half-lives of popularity."""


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
        items, rates, fill_cost = self._candidates(demand, stock, row)
        sizes = self._setup.network.size[items].astype(float)
        held = stock.of_items(items) / stock.packets
        problem = CodedProblem(sizes, -np.expm1(-rates[1:]), self._cell_storage)
        fractions = self._scheme.place(problem, Refill(held[1:], fill_cost), self.arrangement)
        counts = np.zeros(rates.shape, np.int64)
        counts[1:] = floor_packets(fractions, sizes, self._cell_storage, stock.packets)
        counts[MACRO] = self._macro_packets(
            counts[1:], rates, sizes, Refill(held[MACRO], fill_cost)
        )
        return items, counts

    def _macro_packets(self, in_cells: Ints, rates: Floats, sizes: Floats, refill: Refill) -> Ints:
        """A packet at the macro cache saves a miss at each station that still lacks one."""
        packets, storage = self.arrangement.packets, self._macro_storage
        lacking = np.ones(rates.shape)
        lacking[1:] -= self.arrangement.delivery.most_reach(in_cells / packets)
        # Most items are lacked wholly or not at all, and have one step. The others have several.
        in_part = ((lacking > 0) & (lacking < 1)).any(axis=0)
        whole, partial = np.flatnonzero(~in_part), np.flatnonzero(in_part)
        order = np.argsort(lacking[:, partial], axis=0, kind="stable"), partial
        one_step = Steps.of(1.0, (rates * lacking).sum(axis=0)[None, whole], whole)
        several = Steps.of(lacking[order], np.cumsum(rates[order][::-1], axis=0)[::-1], partial)
        fractions = climb(one_step.joined(several), sizes, storage.room[0], refill)
        return floor_packets(fractions[None], sizes, storage, packets)[0]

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
        items, listed = np.flatnonzero(is_candidate), np.flatnonzero(is_candidate[demand.items])
        rates = np.zeros((len(requests), len(items)))
        rates[:, np.searchsorted(items, demand.items[listed])] = requests.take(listed, axis=1)
        return items, rates / windows, price / (slots * windows)

    def _lasting(self, demand: Demand, row: int) -> tuple[Floats, float]:
        """The mean requests per slot while a fill can pay off, and for how many slots it can.

        A forecast that gives no half-life is taken to last as long as the log has.
        """
        if not isinstance(demand, Outlook):
            age = int(np.searchsorted(self._setup.trace.slot_bounds, row))
            return demand.requests, max(age, 1)
        slots = max(demand.half_life * _PAYBACK_HALF_LIVES, 1.0)
        return (demand.requests + (slots - 1) * demand.steady) / slots, slots
