"""Tunes a planned strategy by running its closed loop on the validation phase."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, locate
from cellcache.columns import looked_up, partitions, rows_where
from cellcache.datasets.regions import MANY_CELLS
from cellcache.datasets.trace import Phase, Trace
from cellcache.demand import Demand, Outlook
from cellcache.evaluation.metrics.freshness import with_origin_use
from cellcache.evaluation.metrics.sums import Found
from cellcache.evaluation.metrics.tables import Fills, Served
from cellcache.evaluation.policies.policy import Policy
from cellcache.evaluation.replay.loop import PlannedStrategy, run_slots
from cellcache.evaluation.replay.network import median_size
from cellcache.evaluation.replay.stock import served_by
from cellcache.evaluation.replay.strategy import Choices, Demands, Scenario
from cellcache.models.learned.per_request import Guesses, Lead
from cellcache.placement.network import ORIGIN, Network, SparseNetwork
from cellcache.placement.planner.costs import cost_of, new_prices
from cellcache.progress import progress
from cellcache.sparse_demand import SparseOutlook

_Tuning = TypeVar("_Tuning")
Adjustment = Callable[[_Tuning], Iterable[_Tuning]]
"""Yields ever larger changes in one direction."""

# A change must save this share of the cost, and a standard error; less is taken for noise.
_LEAST_SAVING = 5e-4
_BLOCKS = 16
_MOST_SLOTS = 1000
_MOST_REQUESTS = 300_000
_FEWEST_ITEMS_HELD = 50
_MOST_REQUESTS_IN_LONE_CELLS = 30_000
"""Fewer than above, since most of these requests bring a plan for their cell."""


@dataclass(frozen=True)
class Validation:
    """The validation phase. Of a large log, a share of the items in as small a network.

    Waldspurger et al., "Cache Modeling and Optimization using Miniature Simulations". Of many cells
    that stand alone, a share of the cells.
    """

    scenario: Scenario
    rows: list[int]
    """The bounds of its slots."""
    demands: Sequence[Outlook]
    is_counted: Bools
    """By station: whether it is in the sample."""

    @classmethod
    def of(cls, scenario: Scenario, demands: Demands) -> Self | None:
        """None if the phase has no slot."""
        trace, network = scenario.trace, scenario.network
        test_from = trace.start_of(Phase.TEST)
        slots = int(np.searchsorted(trace.plan_rows, test_from))
        first = max(slots - _MOST_SLOTS, 0)
        if not slots:
            return None
        rows, trace = trace.plan_rows[first : slots + 1], trace.head(test_from)
        if isinstance(network, SparseNetwork):
            outlooks = (as_outlook(demands(index)) for index in range(first, slots))
            return cls._of_some_cells(replace(scenario, trace=trace), rows.tolist(), outlooks)
        share = _share_to_sample(trace, network, int(rows[-1] - rows[0]))
        sampled = np.random.default_rng(0).random(len(network.size)) < share
        kept, code = (
            rows_where(lambda x: sampled[trace.item[x]], 0, len(trace)),
            np.cumsum(sampled) - 1,
        )
        small = trace.select(kept)
        catalog = trace.catalog.part(np.flatnonzero(sampled))
        catalog = replace(catalog, known_from=np.searchsorted(kept, catalog.known_from))
        small = replace(small, item=looked_up(code.astype(np.int32), small.item), catalog=catalog)
        small_network = replace(
            network,
            capacity=(network.capacity * share).astype(np.int64),
            size=network.size[sampled],
            link_rate=network.link_rate * share,
        )
        per_request = scenario.per_request
        if share < 1:
            per_request = _SampledForecasts(scenario, kept, sampled, share)
        return cls(
            Scenario(small, scenario.settings, small_network, share, per_request),
            np.searchsorted(kept, rows).tolist(),
            [_sample(demands(index), sampled, code, share) for index in range(first, slots)],
            np.ones(network.stations, bool),
        )

    @classmethod
    def _of_some_cells(
        cls, scenario: Scenario, rows: list[int], outlooks: Iterable[Outlook]
    ) -> Self:
        """The others have no room, but their requests still show what is popular."""
        network = scenario.network
        share = _MOST_REQUESTS_IN_LONE_CELLS / (rows[-1] - rows[0])
        share = max(share, MANY_CELLS / network.stations)
        sampled = np.random.default_rng(0).random(network.stations) < share
        small = replace(scenario, network=replace(network, capacity=network.capacity * sampled))
        demands = [_of_cells(outlook, sampled) for outlook in outlooks]
        return cls(small, rows, demands, sampled)

    def cost(self, strategy: PlannedStrategy, choices: Choices) -> Floats:
        """The objective with fills priced, in each of some equal blocks of requests."""
        return self._cost_of(*self._replay(strategy, choices))

    def reactive_cost(self, policy: Policy, copy_down: bool) -> Floats:
        """The same for a policy that has run since the log began."""
        served = served_by(policy, self.scenario, self.rows[0], copy_down)
        return self._cost_of(served, Fills.none())

    def _cost_of(self, served: Served, fills: Fills) -> Floats:
        trace, network, settings = (
            self.scenario.trace,
            self.scenario.network,
            self.scenario.settings,
        )
        first_row = self.rows[0]
        costs = new_prices(network, settings.objective)
        station, item = trace.station[first_row:], trace.item[first_row:]
        price = np.where(fills.source == ORIGIN, settings.fill.price, settings.fill.cache_price)
        filling = price * cost_of(
            costs, fills.size, fills.station, network.source_rows(fills.source)
        )
        source = network.source_rows(served.source)
        serving = cost_of(costs, network.size[item], station, source)
        if (use := served.origin) is not None:
            asked = trace.asked_bytes(slice(first_row, None), network.size)
            serving = cost_of(costs, asked * (source != ORIGIN), station, source)
            serving += use.fetched * costs.per_byte[station, ORIGIN]
            serving += costs.per_miss * (use.found == Found.REVALIDATED)
        serving *= self.is_counted[station]
        row = np.concatenate([np.arange(len(serving)), fills.before - first_row])
        block = row * _BLOCKS // max(len(serving), 1)
        return np.bincount(block, np.concatenate([serving, filling]), _BLOCKS).astype(float)

    def hits_and_origin_bytes(
        self, strategy: PlannedStrategy, choices: Choices
    ) -> tuple[Floats, float]:
        """The hits are by block, as for `cost`."""
        served, fills = self._replay(strategy, choices)
        trace = self.scenario.trace
        is_counted = self.is_counted[trace.station[self.rows[0] :]]
        if served.origin is None:
            missed = trace.item[self.rows[0] :][is_counted & (served.source == ORIGIN)]
            taken: Ints | Floats = self.scenario.network.size[missed]
        else:
            taken = served.origin.fetched[is_counted]
        sizes = np.append(taken, fills.size[fills.source == ORIGIN])
        block = np.arange(len(served.source)) * _BLOCKS // max(len(served.source), 1)
        hits = np.bincount(block, served.source != ORIGIN, _BLOCKS).astype(float)
        return hits, float(sizes.sum(dtype=float))

    def _replay(self, strategy: PlannedStrategy, choices: Choices) -> tuple[Served, Fills]:
        """Without the first load, which no choice avoids."""
        changes = run_slots(strategy, self.scenario, choices, self.rows, self.demands)
        served, fills = strategy.serve(changes, self.rows[0])
        served, fills = with_origin_use(self.scenario.trace, self.scenario.network, served, fills)
        return served, fills.part(fills.before > self.rows[0])


class _SampledForecasts:
    """A miniature's forecasts at each request: those of the whole log, for the rows that it has."""

    def __init__(self, whole: Scenario, rows: Ints, sampled: Bools, share: float) -> None:
        self._whole = whole
        self._rows = rows
        self._sampled = sampled
        self._items = np.flatnonzero(sampled)
        self._share = share
        self.lifetimes = whole.per_request.lifetimes * share

    def hazards(self, past: Trace, rows: slice) -> Floats:
        hazards = [np.zeros((0, 2, len(self.lifetimes)), np.float32)]
        own = self._rows[rows]
        for part in partitions(int(own[0]), int(own[-1]) + 1) if len(own) else ():
            wanted = own[slice(*np.searchsorted(own, [part.start, part.stop]))] - part.start
            whole = self._whole.per_request.hazards(self._whole.trace.head(part.stop), part)
            hazards.append(whole[wanted] / np.float32(self._share))
        return np.concatenate(hazards)

    def guesses(self, past: Trace, first: int, lead: Lead) -> Guesses:
        def lead_in_whole(station: Ints, item: Ints) -> Floats:
            return lead(station, locate(self._items, item))

        start = int(self._rows[first - 1]) + 1 if first else 0
        end = int(self._rows[len(past) - 1]) + 1 if len(past) else 0
        whole = self._whole.per_request.guesses(self._whole.trace.head(end), start, lead_in_whole)
        row = locate(self._rows, whole.row)
        kept = (row >= 0) & self._sampled[whole.item]
        item = locate(self._items, whole.item[kept]).astype(np.int32)
        return Guesses(row[kept], item, whole.chance[kept])


def hill_climb(
    best: _Tuning, adjustments: Sequence[Adjustment[_Tuning]], cost: Callable[[_Tuning], Floats]
) -> _Tuning:
    """Follow one adjustment after another from `best`, each for as long as it lowers the `cost`."""
    for adjust in progress(adjustments, "Tuning", len(adjustments)):
        for candidate in adjust(best):
            if not is_cheaper(cost(candidate), cost(best)):
                break
            best = candidate
    return best


def scaled(factors: Sequence[float], *names: str) -> Adjustment[Any]:
    """Multiplies these fields of a dataclass by each factor in turn."""
    return lambda base: (
        replace(base, **{name: getattr(base, name) * factor for name in names})
        for factor in factors
    )


def is_cheaper(candidate: Floats, best: Floats, errors: float = 1) -> bool:
    """By more than this many standard `errors`, from the costs in the same blocks of requests."""
    saved = best - candidate
    return bool(saved.sum() > max(best.sum() * _LEAST_SAVING, errors * standard_error(saved)))


def standard_error(by_block: Floats) -> float:
    """Of their sum."""
    return float(by_block.std() * len(by_block) ** 0.5)


def as_outlook(demand: Demand | None) -> Outlook:
    assert isinstance(demand, Outlook), "the strategy needs to know how demand goes on"
    return demand


def _share_to_sample(trace: Trace, network: Network, requests: int) -> float:
    """Few enough requests to be quick, in caches that still hold enough items to be typical."""
    smallest = network.capacity[network.capacity > 0].min(initial=2**62)
    items_held = smallest / max(median_size(network, trace.item[-requests:]), 1)
    return float(min(max(_MOST_REQUESTS / requests, _FEWEST_ITEMS_HELD / items_held), 1))


def _of_cells(outlook: Outlook, sampled: Bools) -> SparseOutlook:
    if not isinstance(outlook, SparseOutlook):
        outlook = SparseOutlook.from_dense(outlook)
    return replace(outlook, cells=outlook.cells.part(sampled))


def _sample(demand: Demand, sampled: Bools, code: Ints, share: float) -> Outlook:
    outlook = as_outlook(demand)
    if share == 1:
        return outlook
    kept = sampled[outlook.items]
    steady, local = outlook.steady[:, kept], outlook.local.part(sampled[outlook.local.item])
    listed = steady.sum(axis=1) + local.totals(len(steady))[1]
    return replace(
        outlook,
        items=code[outlook.items[kept]],
        requests=outlook.requests[:, kept],
        steady=steady,
        unlisted=outlook.unlisted * share,
        # The stations' totals shrink by the share, whichever items were drawn.
        steady_unlisted=outlook.typical_requests * share - listed,
        local=local._replace(item=code[local.item]),
        memory=outlook.memory * share,
    )
