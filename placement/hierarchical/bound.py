"""An upper bound on the offload, by Lagrangian relaxation.

Putting a price on every cache's bytes (5b) and every link's load (5c, 5d) splits the problem into
one facility-location problem per content. Any prices give a valid bound, so they are searched for
quickly, on a sample of the contents, and only the bound itself is worked out on all of them.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.compiled import helper, kernel
from cellcache.placement.fill import fill_by_score
from cellcache.placement.hierarchical.problem import HierarchicalProblem
from cellcache.placement.subgradient import AdamDirection

_SHARED_STEPS, _OWN_STEPS = 100, 250
_FIRST_STEP, _LAST_STEP = 0.25, 0.002
_SAMPLE_ROUTES = 150_000
"""Contents times stations squared in the sample."""


class _FacilityLocation(NamedTuple):
    """Each content alone, if bytes and links had prices and no limits.

    A copy costs its cache's price, and each station earns the best revenue among the copies. All
    amounts are per byte of the content.
    """

    size: Floats
    rate: Floats
    """`[content, station]`."""
    capacity: Floats
    reach: Floats
    revenue: Floats
    """`[cache, station]`: what serving the content that way earns, after the link's price."""
    earned: Floats
    unpaid: Floats
    server: Ints

    @classmethod
    def of(cls, problem: HierarchicalProblem, contents: Ints) -> Self:
        stations = problem.stations
        rate = np.ascontiguousarray(problem.request_rate.T[contents])
        work = np.zeros((stations, stations)), np.zeros(stations), np.zeros(stations)
        server = np.zeros(stations, np.int64)
        return cls(problem.size[contents], rate, problem.capacity, problem.reach, *work, server)


@kernel
def _open_greedily(
    facilities: _FacilityLocation,
    price: Floats,
    worth: Floats,
    weight: Floats,
    stored: Floats,
    sent: Floats,
) -> float:
    """Let each content greedily open the copies that pay, and count it `weight` times.

    Return the profit, and add the use of caches to `stored` and that of links to `sent`.
    """
    size, rate, _, _, revenue, earned, _, server = facilities
    profit = 0.0
    for content in range(len(size)):
        _set_revenues(facilities, content, worth)
        amount = size[content] * weight[content]
        for station in range(len(price)):
            earned[station] = 0.0
        while True:
            cache, gain = _best_facility(revenue, earned, price)
            if cache < 0:
                break
            profit += gain * amount
            stored[cache] += amount
            for station in range(len(price)):
                if revenue[cache, station] > earned[station]:
                    earned[station], server[station] = revenue[cache, station], cache
        for station in range(len(price)):
            if earned[station] > 0:
                sent[server[station], station] += rate[content, station] * amount
    return profit


@kernel
def _dual_ascent(facilities: _FacilityLocation, price: Floats, worth: Floats) -> float:
    """A bound on the profit of the best choices, by dual ascent.

    Each station keeps a surplus, and what a revenue has above it goes to the price of that copy.
    While no copy is paid more than its price, the surpluses bound the profit. They fall in turns.
    """
    size, rate, _, _, revenue, surplus, unpaid, _ = facilities
    total = 0.0
    for content in range(len(size)):
        _set_revenues(facilities, content, worth)
        for station in range(len(price)):
            surplus[station], unpaid[station] = rate[content, station], price[station]
        falling = True
        while falling:
            falling = False
            for station in range(len(price)):
                falling |= _lower_surplus(revenue, surplus, unpaid, station)
        for station in range(len(price)):
            total += surplus[station] * size[content]
    return total


@helper
def _set_revenues(facilities: _FacilityLocation, content: int, worth: Floats) -> None:
    size = facilities.size[content]
    for cache in range(len(worth)):
        for station in range(len(worth)):
            rate = facilities.rate[content, station]
            fits = (
                size <= facilities.capacity[cache]
                and rate * size <= facilities.reach[cache, station]
            )
            facilities.revenue[cache, station] = worth[cache, station] * rate if fits else 0.0


@helper
def _best_facility(revenue: Floats, earned: Floats, price: Floats) -> tuple[int, float]:
    best, best_gain = -1, 0.0
    for cache in range(len(price)):
        gain = -price[cache]
        for station in range(len(price)):
            extra = revenue[cache, station] - earned[station]
            gain += extra if extra > 0 else 0.0
        if gain > best_gain:
            best, best_gain = cache, gain
    return best, best_gain


@helper
def _lower_surplus(revenue: Floats, surplus: Floats, unpaid: Floats, station: int) -> bool:
    """Lower it to the next revenue, or until a copy is paid for. Say whether it fell."""
    level, next_revenue, most = surplus[station], 0.0, np.inf
    for cache in range(len(unpaid)):
        if revenue[cache, station] >= level:
            most = min(most, unpaid[cache])
        elif revenue[cache, station] > next_revenue:
            next_revenue = revenue[cache, station]
    fall = min(most, level - next_revenue)
    for cache in range(len(unpaid)):
        if revenue[cache, station] >= level:
            unpaid[cache] -= fall
    surplus[station] = next_revenue if fall < most else level - fall
    return fall > 0


@dataclass(frozen=True)
class Prices:
    byte: Floats
    """Per station: the request rate that a content must bring to earn its room."""
    worth: Floats
    """`[source, station]`: 1 less the price of a unit of load on that link."""


def find_prices(problem: HierarchicalProblem) -> Prices:
    """Prices that make the bound low.

    The cells first share one price. Where they are alike, all contents would otherwise flock to
    whichever is cheapest, and the prices would not settle.
    """
    sample, weight = _weighted_sample(problem)
    facilities = _FacilityLocation.of(problem, sample)
    prices = Prices(_first_byte_prices(problem), np.ones_like(problem.link))
    stations = np.arange(problem.stations)
    for group, steps in (np.minimum(stations, 1), _SHARED_STEPS), (stations, _OWN_STEPS):
        prices = _adjusted(problem, facilities, weight, prices, group, steps)
    return prices


def _adjusted(
    problem: HierarchicalProblem,
    facilities: _FacilityLocation,
    weight: Floats,
    prices: Prices,
    group: Ints,
    steps: int,
) -> Prices:
    """Raise the price of what is overused and lower the others, in shrinking steps.

    The caches of one `group` count as one.
    """
    linked = (problem.link > 0) & np.isfinite(problem.link)
    capacity = np.bincount(group, problem.capacity).astype(float)
    best, lowest = prices, np.inf
    byte_trend, link_trend = (AdamDirection(0.5, 0.8, floor=1e-9) for _ in range(2))
    for step in np.geomspace(_FIRST_STEP, _LAST_STEP, steps):
        stored, sent = np.zeros(problem.stations), np.zeros_like(problem.link)
        profit = _open_greedily(facilities, prices.byte, prices.worth, weight, stored, sent)
        if (estimate := profit + _capacity_value(problem, prices)) < lowest:
            best, lowest = prices, estimate
        by_group = np.bincount(group, stored).astype(float)
        byte = prices.byte * np.exp(step * byte_trend.follow(_excess(by_group, capacity))[group])
        worth = prices.worth - step / 2 * linked * link_trend.follow(_excess(sent, problem.link))
        prices = Prices(byte, np.clip(worth, 0, 1))
    return best


def upper_bound(problem: HierarchicalProblem, prices: Prices) -> float:
    """No plan offloads more than this, whatever the `prices`."""
    facilities = _FacilityLocation.of(problem, np.flatnonzero(problem.load.any(axis=0)))
    free = Prices(np.zeros_like(prices.byte), np.ones_like(prices.worth))
    return min(
        _dual_ascent(facilities, each.byte, each.worth) + _capacity_value(problem, each)
        for each in (prices, free)
    )


def _excess(used: Floats, supply: Floats) -> Floats:
    """By which share each limited supply is overused."""
    is_limited = (supply > 0) & np.isfinite(supply)
    return np.divide(used, supply, np.ones_like(used), where=is_limited) - 1


def _capacity_value(problem: HierarchicalProblem, prices: Prices) -> float:
    """What all caches and links are worth at these prices."""
    priced = prices.worth < 1
    return float(prices.byte @ problem.capacity + (1 - prices.worth[priced]) @ problem.link[priced])


def _first_byte_prices(problem: HierarchicalProblem) -> Floats:
    """The rate of the last content that one pooled cache would take."""
    rate = problem.request_rate.sum(axis=0)
    pooled = fill_by_score(rate, problem.size, problem.capacity.sum())
    return np.full(problem.stations, rate[pooled].min() if len(pooled) else 0.0)


def _weighted_sample(problem: HierarchicalProblem) -> tuple[Ints, Floats]:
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
