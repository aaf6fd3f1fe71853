"""The fast solver: a method of multipliers, whose placements are made to fit by knapsacks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from cellcache.arrays import Bools, Floats
from cellcache.placement.comp.knapsack import pack
from cellcache.placement.comp.market import KICKS, Market, appraise, bid, restock
from cellcache.placement.comp.problem import Problem

_BIDS_PER_ROUND = 8
_STIFFNESS = (1.5, 3.0, 6.0)
"""By round, in turn: how steeply a price follows the use of a cache."""
_PRICE_STEP = 0.5
_RAMPS = (2.0, 0.05)
"""In the first round and the last: the load, in capacities, over which a link's price rises."""
_LISTED_CACHES = 1.3
_SPARE = 40
"""A ranking is listed until it fills that many caches, and for this many contents more."""
_SWEEPS = 2


@dataclass(frozen=True)
class Prices:
    """In time per unit of size: Lagrange multipliers of the capacities."""

    storage: Floats
    link: Floats


def search(problem: Problem, start: Bools, rounds: int, seed: int) -> tuple[Bools, Prices]:
    """The best placement met, which is no worse than `start` if that fits, and the mean prices."""
    shortlist = _Shortlist(problem, start)
    market, link = _open(shortlist.problem, shortlist.start), shortlist.problem.useful_link
    rng, link_price = np.random.default_rng(seed), np.zeros(link.shape)
    placements: list[Bools] = []
    seen = []
    for stiffness, ramp in zip(cycle(_STIFFNESS), np.geomspace(*_RAMPS, rounds)):
        _set_ramps(market, link, ramp, link_price)
        for kicks in rng.integers(KICKS * len(link), size=(_BIDS_PER_ROUND, len(market.size))):
            bid(market, stiffness, kicks)
            _reprice(market, stiffness, link_price)
            seen.append((market.price.copy(), link_price * market.sharing_gain))
        placements.extend(_settled(market))
    later = zip(*seen[len(seen) // 4 :], strict=True)
    return shortlist.best(placements), Prices(*(np.mean(prices, axis=0) for prices in later))


def adjust(problem: Problem, start: Bools) -> Bools:
    """Follow a small change in demand, by the knapsacks alone. It moves few contents."""
    shortlist = _Shortlist(problem, start)
    market = _open(shortlist.problem, shortlist.start)
    appraise(market, 0, np.zeros(len(market.size)))  # takes up the links that `start` uses
    return shortlist.best(_settled(market))


class _Shortlist:
    """The contents that are held, or lead by requests in the network or at one station."""

    def __init__(self, whole: Problem, start: Bools) -> None:
        self.listed = listed = np.asarray(start.any(axis=0))
        useful = np.flatnonzero(whole.load.any(axis=0) & whole.fits.any(axis=0))
        rates = (whole.request_rate.sum(axis=0), *whole.request_rate)
        for rate, room in zip(rates, (whole.capacity.sum(), *whole.capacity), strict=True):
            ranked = useful[np.argsort(-rate[useful], kind="stable")]
            filling = np.searchsorted(whole.size[ranked].cumsum(), _LISTED_CACHES * room)
            listed[ranked[: filling + _SPARE]] = True
        rate = whole.request_rate[:, listed]
        self.problem = replace(whole, size=whole.size[listed], request_rate=rate)
        self.start = start[:, listed]

    def best(self, placements: Iterable[Bools]) -> Bools:
        """The best of these and the start, as a placement of all contents."""
        problem = self.problem
        if (self.start @ problem.size <= problem.capacity).all():
            placements = [self.start, *placements]
        holds = np.zeros((problem.stations, len(self.listed)), np.bool_)
        holds[:, self.listed] = min(placements, key=problem.total_time)
        return holds


def _open(problem: Problem, start: Bools) -> Market:
    radio, load, link = problem.radio, problem.load, problem.useful_link
    size, stations = problem.size.astype(np.float64), problem.stations
    ceiling = (radio.backhaul_time + radio.joint_gain) @ load
    holds = np.ascontiguousarray(start & problem.fits)
    return Market(
        load=load,
        size=size,
        capacity=problem.capacity.astype(np.float64),
        cluster=radio.cluster,
        joint_gain=radio.joint_gain,
        sharing_gain=radio.sharing_gain,
        backhaul_time=radio.backhaul_time,
        ceiling=ceiling,
        holds=holds,
        used=holds @ size,
        price=np.full(stations, _first_price(ceiling, size, problem.capacity.sum())),
        headroom=link.copy(),
        ramp=np.zeros(link.shape),
        source=np.zeros(load.shape, np.int64),
        carried=np.zeros(load.shape),
        offer=np.zeros(link.shape),
        rent=np.zeros(stations),
        worth=np.zeros(stations),
        trial=np.zeros(stations, np.bool_),
    )


def _first_price(ceiling: Floats, size: Floats, capacity: float) -> float:
    """The price that would fill one cache as large as all together."""
    density, size = ceiling[ceiling > 0] / size[ceiling > 0], size[ceiling > 0]
    if not len(size):
        return 0.0
    order = np.argsort(-density, kind="stable")
    return density[order[np.searchsorted(size[order].cumsum()[:-1], capacity)]]


def _set_ramps(market: Market, link: Floats, share: float, link_price: Floats) -> None:
    """Widen or narrow the ramps, keeping each link's price at its capacity."""
    ramp = share * np.where(np.isfinite(link), link, 0)
    market.headroom[:] += (ramp - market.ramp) * (1 - link_price)
    market.ramp[:] = ramp


def _reprice(market: Market, stiffness: float, link_price: Floats) -> None:
    """Move each multiplier part of the way to the price that the present use gives.

    `link_price` is a share of what the link saves.
    """
    stores, limited = market.capacity > 0, market.ramp > 0
    excess = market.used[stores] / market.capacity[stores] - 1
    market.price[stores] *= np.exp(_PRICE_STEP * np.clip(stiffness * excess, -2, 2))
    present = np.clip(1 - market.headroom[limited] / market.ramp[limited], 0, 1)
    step = _PRICE_STEP * (present - link_price[limited])
    link_price[limited] += step
    market.headroom[limited] -= step * market.ramp[limited]


def _settled(market: Market) -> Iterator[Bools]:
    """Placements that fit: each station in turn packs what is worth most, given the others."""
    changing = ("holds", "used", "headroom", "source", "carried")
    market = market._replace(**{name: getattr(market, name).copy() for name in changing})
    worth = np.zeros(len(market.size))
    for _ in range(_SWEEPS):
        for station, held in enumerate(market.holds):
            appraise(market, station, worth)
            # Ties go to what is held.
            packed = pack(worth * (1 + 1e-9 * held), market.size, market.capacity[station])
            restock(market, station, packed)
        yield market.holds.copy()
