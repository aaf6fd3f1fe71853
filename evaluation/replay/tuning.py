"""Tunes a planned strategy by running its closed loop on the validation phase."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.trace import REQUEST_COLUMNS, Phase, Trace
from cellcache.demand import Demand, Outlook
from cellcache.evaluation.replay.loop import PlannedStrategy, run_slots
from cellcache.evaluation.replay.strategy import Choices, Demands, Scenario
from cellcache.placement.network import ORIGIN, Network
from cellcache.placement.planner.costs import cost_of, new_costs
from cellcache.progress import progress

_Tuning = TypeVar("_Tuning")
Adjustment = Callable[[_Tuning], Iterable[_Tuning]]
"""Yields ever larger changes in one direction."""

# A change must save this share of the cost, and a standard error; less is taken for noise.
_LEAST_SAVING = 5e-4
_BLOCKS = 16
_MOST_SLOTS = 1000
_MOST_REQUESTS = 300_000
_FEWEST_ITEMS_HELD = 50


@dataclass(frozen=True)
class Validation:
    """The validation phase. Of a large log, a share of the items in as small a network.

    Waldspurger et al., "Cache Modeling and Optimization using Miniature Simulations".
    """

    scenario: Scenario
    rows: list[int]
    """The bounds of its slots."""
    demands: list[Outlook]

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
        share = _share_to_sample(trace, network, int(rows[-1] - rows[0]))
        sampled = np.random.default_rng(0).random(len(network.size)) < share
        kept, code = np.flatnonzero(sampled[trace.item]), np.cumsum(sampled) - 1
        small = replace(trace, **{name: getattr(trace, name)[kept] for name in REQUEST_COLUMNS})
        small_network = replace(
            network,
            capacity=(network.capacity * share).astype(np.int64),
            size=network.size[sampled],
            link_rate=network.link_rate * share,
        )
        return cls(
            Scenario(
                replace(small, item=code[small.item]), scenario.settings, small_network, share
            ),
            np.searchsorted(kept, rows).tolist(),
            [_sample(demands(index), sampled, code, share) for index in range(first, slots)],
        )

    def cost(self, strategy: PlannedStrategy, choices: Choices) -> Floats:
        """The objective with fills priced, in each of some equal blocks of requests."""
        trace, network, settings = (
            self.scenario.trace,
            self.scenario.network,
            self.scenario.settings,
        )
        first_row = self.rows[0]
        changes = run_slots(strategy, self.scenario, choices, self.rows, self.demands)
        served, fills = strategy.serve(changes, first_row)
        costs = new_costs(network, settings.objective)
        station, item = trace.station[first_row:], trace.item[first_row:]
        price = np.where(fills.source == ORIGIN, settings.fill.price, settings.fill.cache_price)
        filling = price * cost_of(costs, fills.size, fills.station, fills.source)
        serving = cost_of(costs, network.size[item], station, served.source)
        filling[fills.before == first_row] = 0
        row = np.concatenate([np.arange(len(serving)), fills.before - first_row])
        block = row * _BLOCKS // max(len(serving), 1)
        return np.bincount(block, np.concatenate([serving, filling]), _BLOCKS).astype(float)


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
    noise = errors * saved.std() * len(saved) ** 0.5
    return bool(saved.sum() > max(best.sum() * _LEAST_SAVING, noise))


def as_outlook(demand: Demand | None) -> Outlook:
    assert isinstance(demand, Outlook), "the strategy needs to know how demand goes on"
    return demand


def _share_to_sample(trace: Trace, network: Network, requests: int) -> float:
    """Few enough requests to be quick, in caches that still hold enough items to be typical."""
    smallest = network.capacity[network.capacity > 0].min(initial=2**62)
    items_held = smallest / max(float(np.median(network.size[trace.item[-requests:]])), 1)
    return float(min(max(_MOST_REQUESTS / requests, _FEWEST_ITEMS_HELD / items_held), 1))


def _sample(demand: Demand, sampled: Bools, code: Ints, share: float) -> Outlook:
    outlook = as_outlook(demand)
    if share == 1:
        return outlook
    kept = sampled[outlook.items]
    steady = outlook.steady[:, kept]
    return replace(
        outlook,
        items=code[outlook.items[kept]],
        requests=outlook.requests[:, kept],
        steady=steady,
        unlisted=outlook.unlisted * share,
        # The stations' totals shrink by the share, whichever items were drawn.
        steady_unlisted=outlook.typical_requests * share - steady.sum(axis=1),
        memory=outlook.memory * share,
    )
