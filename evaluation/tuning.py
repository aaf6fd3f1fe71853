"""Chooses the planner's tuning by replaying the validation phase."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.trace import Phase, Trace
from cellcache.evaluation.changes import Changes
from cellcache.evaluation.playback import play
from cellcache.evaluation.served import ORIGIN
from cellcache.placement.network import Network
from cellcache.placement.planner.costs import cost_of, new_costs
from cellcache.placement.planner.interest import Prospect, Tuning
from cellcache.placement.planner.planner import Planner, Terms
from cellcache.progress import progress

Prospects = Callable[[int], Prospect]
_Adjustment = Callable[[Tuning], Iterable[Tuning]]

# A change must save this share of the cost, and a standard error; less is taken for noise.
_LEAST_SAVING = 5e-4
_BLOCKS = 16
_MOST_SLOTS = 1000
_MOST_REQUESTS = 300_000
_FEWEST_ITEMS_HELD = 50


def first_guess(memory: float, slot_requests: float, price: float) -> Tuning:
    """The dearer a fill, the further ahead the planner must look.

    Its memory is longer than the forecaster's, so that one request does not overturn a forecast.
    """
    stay = max(memory * min(price, 1) / 2, slot_requests / 4)
    return Tuning(memory=memory * 4, burst_memory=memory / 32, stay=stay)


def tune(
    trace: Trace, network: Network, terms: Terms, prospects: Prospects, start: Tuning
) -> Tuning:
    """Try changes to `start` one after another, and keep those that lower the priced cost."""
    trial = _Trial.of(trace, network, terms, prospects)
    if trial is None:
        return start
    cost, best = cache(trial.cost), start
    if network.has_limits:
        # The cost has several dips along these, so all values are tried.
        for names in _RELIANCES:
            best = min(
                _scaled((1, 1 / 4, 1 / 2, 2, 4, 8), *names)(best), key=lambda t: cost(t).sum()
            )
    for adjust in progress(_ADJUSTMENTS, "Tuning the planner", len(_ADJUSTMENTS)):
        for candidate in adjust(best):
            if not _is_cheaper(cost(candidate), cost(best)):
                break
            best = candidate
    return best


def _is_cheaper(candidate: Floats, best: Floats) -> bool:
    """From the costs in the same blocks of requests."""
    saved = best - candidate
    return bool(saved.sum() > max(best.sum() * _LEAST_SAVING, saved.std() * len(saved) ** 0.5))


def _scaled(factors: Iterable[float], *names: str) -> _Adjustment:
    return lambda base: (
        replace(base, **{name: getattr(base, name) * factor for name in names})
        for factor in factors
    )


def _longer_memory(base: Tuning) -> Iterator[Tuning]:
    """Steady favourites beside passing ones, in place of a forecast with one half-life."""
    for factor in (1, 4):
        memory, burst_memory = base.memory * factor, base.memory / 12
        yield replace(base, memory=memory, burst_memory=burst_memory, burst=0.2, trust=0.0)


# Each yields ever larger changes in one direction, and is followed for as long as they pay.
_ADJUSTMENTS: Sequence[_Adjustment] = (
    _scaled((1 / 4, 1 / 16, 1 / 128), "stay"),
    _scaled((4, 16, 128), "stay"),
    lambda base: (replace(base, caution=caution) for caution in (0.1, 0.25, 0.5, None)),
    lambda base: (replace(base, trust=trust) for trust in (0.5, 0.0)),
    _longer_memory,
    _scaled((1 / 4, 1 / 16), "memory"),
    _scaled([4], "memory"),
    lambda base: (replace(base, burst=base.burst + more) for more in (0.05, 0.15, 0.4)),
    lambda base: (
        replace(base, burst=max(base.burst, least), locality=1.0) for least in (0.1, 0.3)
    ),
    _scaled([1 / 3], "stay"),
    _scaled([3], "stay"),
)
_RELIANCES = (("macro_reliance", "cell_reliance"), ("macro_reliance",), ("cell_reliance",))


@dataclass(frozen=True)
class _Trial:
    """The validation phase. Of a large log, a share of the items in as small a network.

    Waldspurger et al., "Cache Modeling and Optimization using Miniature Simulations".
    """

    trace: Trace
    network: Network
    terms: Terms
    rows: list[int]
    prospects: list[Prospect]
    share: float

    @classmethod
    def of(
        cls, trace: Trace, network: Network, terms: Terms, prospects: Prospects
    ) -> "_Trial | None":
        test_from = trace.start_of(Phase.TEST)
        slots = int(np.searchsorted(trace.plan_rows, test_from))
        first = max(slots - _MOST_SLOTS, 0)
        if not slots:
            return None
        rows, trace = trace.plan_rows[first : slots + 1], trace.head(test_from)
        share = _share_to_sample(trace, network, int(rows[-1] - rows[0]))
        sampled = np.random.default_rng(0).random(len(network.size)) < share
        kept = np.flatnonzero(sampled[trace.item])
        code = np.cumsum(sampled) - 1
        columns = ("time", "user", "item", "rating", "station", "slot", "phase")
        small = replace(trace, **{name: getattr(trace, name)[kept] for name in columns})
        small_network = replace(
            network,
            capacity=(network.capacity * share).astype(np.int64),
            size=network.size[sampled],
            link_rate=network.link_rate * share,
        )
        return cls(
            replace(small, item=code[small.item]),
            small_network,
            replace(terms, budget=terms.budget * share),
            np.searchsorted(kept, rows).tolist(),
            [_sample(prospects(index), sampled, code, share) for index in range(first, slots)],
            share,
        )

    def cost(self, tuning: Tuning) -> Floats:
        """In each of some equal blocks of requests."""
        spans = ("memory", "burst_memory", "stay")
        tuning = replace(tuning, **{name: getattr(tuning, name) * self.share for name in spans})
        requests, first_row = np.stack([self.trace.station, self.trace.item]), self.rows[0]
        planner = Planner(self.network, self.terms, tuning, requests[:, :first_row])
        for prospect, (start, stop) in zip(self.prospects, pairwise(self.rows), strict=True):
            planner.plan(prospect)
            planner.follow(requests[:, start:stop])
        served, fills = play(self.trace, self.network, Changes.net_of(planner.journal()), first_row)
        costs = new_costs(self.network, self.terms.objective)
        station, item = requests[:, first_row:]
        price = np.where(fills.source == ORIGIN, self.terms.price, self.terms.cache_price)
        filling = price * cost_of(costs, fills.size, fills.station, fills.source)
        serving = cost_of(costs, self.network.size[item], station, served.source)
        filling[fills.before == first_row] = 0
        row = np.concatenate([np.arange(len(serving)), fills.before - first_row])
        block = row * _BLOCKS // max(len(serving), 1)
        return np.bincount(block, np.concatenate([serving, filling]), _BLOCKS).astype(float)


def _share_to_sample(trace: Trace, network: Network, requests: int) -> float:
    """Few enough requests to be quick, in caches that still hold enough items to be typical."""
    smallest = network.capacity[network.capacity > 0].min(initial=2**62)
    items_held = smallest / max(float(np.median(network.size[trace.item[-requests:]])), 1)
    return float(min(max(_MOST_REQUESTS / requests, _FEWEST_ITEMS_HELD / items_held), 1))


def _sample(prospect: Prospect, sampled: Bools, code: Ints, share: float) -> Prospect:
    kept = sampled[prospect.items]
    return Prospect(
        code[prospect.items[kept]],
        prospect.coming[kept],
        prospect.steady[kept] / share,
        prospect.requests * share,
        prospect.seconds,
    )
