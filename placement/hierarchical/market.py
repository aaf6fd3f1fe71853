"""What each content would do alone if bytes and links had prices and no limits.

That is an uncapacitated facility-location problem: a copy costs its cache's price, and each
station earns the best offer among the copies. All amounts are per byte of the content.
"""

from typing import NamedTuple, Self

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.compiled import helper, kernel
from cellcache.placement.hierarchical.problem import Problem


class Market(NamedTuple):
    """Some of a problem's contents, and working space for the one in hand."""

    size: Floats
    rate: Floats
    """`[content, station]`."""
    capacity: Floats
    reach: Floats
    offer: Floats
    """`[cache, station]`: what serving the content that way earns, after the toll."""
    earned: Floats
    unpaid: Floats
    server: Ints

    @classmethod
    def of(cls, problem: Problem, contents: Ints) -> Self:
        stations = problem.stations
        rate = np.ascontiguousarray(problem.request_rate.T[contents])
        work = np.zeros((stations, stations)), np.zeros(stations), np.zeros(stations)
        server = np.zeros(stations, np.int64)
        return cls(problem.size[contents], rate, problem.capacity, problem.reach, *work, server)


@kernel
def buy(
    market: Market, price: Floats, worth: Floats, weight: Floats, stored: Floats, sent: Floats
) -> float:
    """Let each content greedily buy the copies that pay, and count it `weight` times.

    Return the profit, and add the use of caches to `stored` and that of links to `sent`.
    """
    size, rate, _, _, offer, earned, _, server = market
    profit = 0.0
    for content in range(len(size)):
        _make_offers(market, content, worth)
        amount = size[content] * weight[content]
        for station in range(len(price)):
            earned[station] = 0.0
        while True:
            cache, gain = _best_buy(offer, earned, price)
            if cache < 0:
                break
            profit += gain * amount
            stored[cache] += amount
            for station in range(len(price)):
                if offer[cache, station] > earned[station]:
                    earned[station], server[station] = offer[cache, station], cache
        for station in range(len(price)):
            if earned[station] > 0:
                sent[server[station], station] += rate[content, station] * amount
    return profit


@kernel
def most_profit(market: Market, price: Floats, worth: Floats) -> float:
    """A bound on the profit of the best purchases, by dual ascent.

    Each station keeps a surplus, and what an offer has above it goes to the price of that copy.
    While no copy is paid more than its price, the surpluses bound the profit. They fall in turns.
    """
    size, rate, _, _, offer, surplus, unpaid, _ = market
    total = 0.0
    for content in range(len(size)):
        _make_offers(market, content, worth)
        for station in range(len(price)):
            surplus[station], unpaid[station] = rate[content, station], price[station]
        falling = True
        while falling:
            falling = False
            for station in range(len(price)):
                falling |= _lower_surplus(offer, surplus, unpaid, station)
        for station in range(len(price)):
            total += surplus[station] * size[content]
    return total


@helper
def _make_offers(market: Market, content: int, worth: Floats) -> None:
    size = market.size[content]
    for cache in range(len(worth)):
        for station in range(len(worth)):
            rate = market.rate[content, station]
            fits = size <= market.capacity[cache] and rate * size <= market.reach[cache, station]
            market.offer[cache, station] = worth[cache, station] * rate if fits else 0.0


@helper
def _best_buy(offer: Floats, earned: Floats, price: Floats) -> tuple[int, float]:
    best, best_gain = -1, 0.0
    for cache in range(len(price)):
        gain = -price[cache]
        for station in range(len(price)):
            extra = offer[cache, station] - earned[station]
            gain += extra if extra > 0 else 0.0
        if gain > best_gain:
            best, best_gain = cache, gain
    return best, best_gain


@helper
def _lower_surplus(offer: Floats, surplus: Floats, unpaid: Floats, station: int) -> bool:
    """Lower it to the next offer, or until a copy is paid for. Say whether it fell."""
    level, next_offer, most = surplus[station], 0.0, np.inf
    for cache in range(len(unpaid)):
        if offer[cache, station] >= level:
            most = min(most, unpaid[cache])
        elif offer[cache, station] > next_offer:
            next_offer = offer[cache, station]
    fall = min(most, level - next_offer)
    for cache in range(len(unpaid)):
        if offer[cache, station] >= level:
            unpaid[cache] -= fall
    surplus[station] = next_offer if fall < most else level - fall
    return fall > 0
