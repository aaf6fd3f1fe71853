"""An upper bound on the offload, by Lagrangian relaxation.

Putting a price on every cache's bytes (5b) and every link's load (5c, 5d) splits the problem into
one facility-location problem per content. Any prices give a valid bound, so they are searched for
quickly, on a sample of the contents, and only the bound itself is worked out on all of them.
"""

from dataclasses import dataclass

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.placement.fill import fill_by_score
from cellcache.placement.hierarchical.market import Market, buy, most_profit
from cellcache.placement.hierarchical.problem import Problem

_SHARED_STEPS, _OWN_STEPS = 100, 250
_FIRST_STEP, _LAST_STEP = 0.25, 0.002
_SAMPLE_ROUTES = 150_000
"""Contents times stations squared in the sample."""


@dataclass(frozen=True)
class Prices:
    byte: Floats
    """Per station: the request rate that a content must bring to earn its room."""
    worth: Floats
    """`[source, station]`: 1 less the price of a unit of load on that link."""


def find_prices(problem: Problem) -> Prices:
    """Prices that make the bound low.

    The cells first share one price. Where they are alike, all contents would otherwise flock to
    whichever is cheapest, and the prices would not settle.
    """
    sample, weight = _weighted_sample(problem)
    market = Market.of(problem, sample)
    prices = Prices(_first_byte_prices(problem), np.ones_like(problem.link))
    stations = np.arange(problem.stations)
    for group, steps in (np.minimum(stations, 1), _SHARED_STEPS), (stations, _OWN_STEPS):
        prices = _adjusted(problem, market, weight, prices, group, steps)
    return prices


def _adjusted(
    problem: Problem, market: Market, weight: Floats, prices: Prices, group: Ints, steps: int
) -> Prices:
    """Raise the price of what is overused and lower the others, in shrinking steps.

    The caches of one `group` count as one.
    """
    linked = (problem.link > 0) & np.isfinite(problem.link)
    capacity = np.bincount(group, problem.capacity).astype(float)
    best, lowest = prices, np.inf
    byte_trend, toll_trend = _Trend(capacity), _Trend(problem.link)
    for step in np.geomspace(_FIRST_STEP, _LAST_STEP, steps):
        stored, sent = np.zeros(problem.stations), np.zeros_like(problem.link)
        profit = buy(market, prices.byte, prices.worth, weight, stored, sent)
        if (estimate := profit + _rent(problem, prices)) < lowest:
            best, lowest = prices, estimate
        by_group = np.bincount(group, stored).astype(float)
        byte = prices.byte * np.exp(step * byte_trend.follow(by_group)[group])
        worth = prices.worth - step / 2 * linked * toll_trend.follow(sent)
        prices = Prices(byte, np.clip(worth, 0, 1))
    return best


def upper_bound(problem: Problem, prices: Prices) -> float:
    """No plan offloads more than this, whatever the `prices`."""
    market = Market.of(problem, np.flatnonzero(problem.load.any(axis=0)))
    free = Prices(np.zeros_like(prices.byte), np.ones_like(prices.worth))
    return min(
        most_profit(market, each.byte, each.worth) + _rent(problem, each) for each in (prices, free)
    )


class _Trend:
    """The recent excess of use over supply, relative to how much it varies (as in Adam)."""

    def __init__(self, supply: Floats) -> None:
        self._supply, self._limited = supply, (supply > 0) & np.isfinite(supply)
        self._mean, self._square = np.zeros_like(supply), np.zeros_like(supply)

    def follow(self, used: Floats) -> Floats:
        excess = np.divide(used, self._supply, np.ones_like(used), where=self._limited) - 1
        self._mean = 0.5 * self._mean + 0.5 * excess
        self._square = 0.8 * self._square + 0.2 * excess**2
        return self._mean / (np.sqrt(self._square) + 1e-9)


def _rent(problem: Problem, prices: Prices) -> float:
    """What all caches and links are worth at these prices."""
    tolled = prices.worth < 1
    return float(prices.byte @ problem.capacity + (1 - prices.worth[tolled]) @ problem.link[tolled])


def _first_byte_prices(problem: Problem) -> Floats:
    """The rate of the last content that one pooled cache would take."""
    rate = problem.request_rate.sum(axis=0)
    pooled = fill_by_score(rate, problem.size, problem.capacity.sum())
    return np.full(problem.stations, rate[pooled].min() if len(pooled) else 0.0)


def _weighted_sample(problem: Problem) -> tuple[Ints, Floats]:
    """Contents evenly spread over the ranks, the large and the busy ones more likely."""
    wanted = max(_SAMPLE_ROUTES // problem.stations**2, 100)
    load = problem.load.sum(axis=0)
    ranked = np.argsort(-problem.request_rate.sum(axis=0), kind="stable")
    ranked = ranked[load[ranked] > 0]
    if len(ranked) <= wanted:
        return ranked, np.ones(len(ranked))
    size, load = problem.size[ranked], load[ranked]
    share = (size / size.sum() + load / load.sum() + 1 / len(ranked)) / 3
    chance = np.minimum(wanted * share, 1)
    drawn = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
    return ranked[drawn], 1 / chance[drawn]
