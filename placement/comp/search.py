"""The fast solver: a method of multipliers, whose placements are made to fit by knapsacks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from cellcache.arrays import Bools, Floats
from cellcache.compiled import kernel
from cellcache.placement.comp.problem import CompProblem
from cellcache.placement.comp.subproblem import (
    PERTURBATIONS,
    Subproblem,
    choose_all_holders,
    marginal_gains,
    set_holdings,
)

_PASSES_PER_ROUND = 8
_PENALTY_SLOPES = (1.5, 3.0, 6.0)
"""By round, in turn: how steeply a price follows the use of a cache."""
_PRICE_STEP = 0.5
_RAMPS = (2.0, 0.05)
"""In the first round and the last: the load, in capacities, over which a link's price rises."""
_LISTED_CACHES = 1.3
_SPARE = 40
"""A ranking is listed until it fills that many caches, and for this many contents more."""
_SWEEPS = 2

_KNAPSACK_STEPS = 4000


@dataclass(frozen=True)
class Multipliers:
    """In time per unit of size: Lagrange multipliers of the capacities."""

    storage: Floats
    link: Floats


def search(problem: CompProblem, start: Bools, rounds: int, seed: int) -> tuple[Bools, Multipliers]:
    """The best placement met, which is no worse than `start` if that fits, and the mean prices."""
    shortlist = _Shortlist(problem, start)
    subproblem, link = (
        _new_subproblem(shortlist.problem, shortlist.start),
        shortlist.problem.useful_link,
    )
    rng, link_price = np.random.default_rng(seed), np.zeros(link.shape)
    placements: list[Bools] = []
    seen = []
    for penalty_slope, ramp in zip(cycle(_PENALTY_SLOPES), np.geomspace(*_RAMPS, rounds)):
        _set_ramps(subproblem, link, ramp, link_price)
        for perturbations in rng.integers(
            PERTURBATIONS * len(link), size=(_PASSES_PER_ROUND, len(subproblem.size))
        ):
            choose_all_holders(subproblem, penalty_slope, perturbations)
            _reprice(subproblem, penalty_slope, link_price)
            seen.append((subproblem.price.copy(), link_price * subproblem.sharing_gain))
        placements.extend(_settled(subproblem))
    later = zip(*seen[len(seen) // 4 :], strict=True)
    return shortlist.best(placements), Multipliers(*(np.mean(prices, axis=0) for prices in later))


def adjust(problem: CompProblem, start: Bools) -> Bools:
    """Follow a small change in demand, by the knapsacks alone. It moves few contents."""
    shortlist = _Shortlist(problem, start)
    subproblem = _new_subproblem(shortlist.problem, shortlist.start)
    marginal_gains(
        subproblem, 0, np.zeros(len(subproblem.size))
    )  # takes up the links that `start` uses
    return shortlist.best(_settled(subproblem))


class _Shortlist:
    """The contents that are held, or lead by requests in the network or at one station."""

    def __init__(self, whole: CompProblem, start: Bools) -> None:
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


def _new_subproblem(problem: CompProblem, start: Bools) -> Subproblem:
    radio, load, link = problem.radio, problem.load, problem.useful_link
    size, stations = problem.size.astype(np.float64), problem.stations
    ceiling = (radio.backhaul_time + radio.joint_gain) @ load
    holds = np.ascontiguousarray(start & problem.fits)
    return Subproblem(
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
        link_saving=np.zeros(link.shape),
        storage_cost=np.zeros(stations),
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


def _set_ramps(subproblem: Subproblem, link: Floats, share: float, link_price: Floats) -> None:
    """Widen or narrow the ramps, keeping each link's price at its capacity."""
    ramp = share * np.where(np.isfinite(link), link, 0)
    subproblem.headroom[:] += (ramp - subproblem.ramp) * (1 - link_price)
    subproblem.ramp[:] = ramp


def _reprice(subproblem: Subproblem, penalty_slope: float, link_price: Floats) -> None:
    """Move each multiplier part of the way to the price that the present use gives.

    `link_price` is a share of what the link saves.
    """
    stores, limited = subproblem.capacity > 0, subproblem.ramp > 0
    excess = subproblem.used[stores] / subproblem.capacity[stores] - 1
    subproblem.price[stores] *= np.exp(_PRICE_STEP * np.clip(penalty_slope * excess, -2, 2))
    present = np.clip(1 - subproblem.headroom[limited] / subproblem.ramp[limited], 0, 1)
    step = _PRICE_STEP * (present - link_price[limited])
    link_price[limited] += step
    subproblem.headroom[limited] -= step * subproblem.ramp[limited]


def _settled(subproblem: Subproblem) -> Iterator[Bools]:
    """Placements that fit: each station in turn packs what is worth most, given the others."""
    changing = ("holds", "used", "headroom", "source", "carried")
    subproblem = subproblem._replace(
        **{name: getattr(subproblem, name).copy() for name in changing}
    )
    worth = np.zeros(len(subproblem.size))
    for _ in range(_SWEEPS):
        for station, held in enumerate(subproblem.holds):
            marginal_gains(subproblem, station, worth)
            # Ties go to what is held.
            packed = _pack(worth * (1 + 1e-9 * held), subproblem.size, subproblem.capacity[station])
            set_holdings(subproblem, station, packed)
        yield subproblem.holds.copy()


def _pack(worth: Floats, size: Floats, capacity: float) -> Bools:
    """What to take: no worse than by worth per byte, and the optimum for small caches."""
    useful = np.flatnonzero((worth > 0) & (size > 0) & (size <= capacity))
    ranked = useful[np.argsort(-worth[useful] / size[useful], kind="stable")]
    smallest_left = np.minimum.accumulate(size[ranked][::-1])[::-1].copy()
    path, best = np.zeros((2, len(ranked)), np.bool_)
    rooms, values = np.zeros((2, len(ranked)))
    _branch_and_bound(
        worth[ranked], size[ranked], smallest_left, float(capacity), path, rooms, values, best
    )
    taken = np.zeros(len(size), np.bool_)
    taken[ranked[best]] = True
    return taken


@kernel
def _branch_and_bound(
    worth: Floats,
    size: Floats,
    smallest_left: Floats,
    room: float,
    path: Bools,
    rooms: Floats,
    values: Floats,
    best: Bools,
) -> None:
    """`rooms` and `values` keep the state before each item, since undoing a sum would round."""
    count = len(size)
    item, steps, value, best_value = 0, 0, 0.0, 0.0
    while steps < _KNAPSACK_STEPS + count:
        while item < count and smallest_left[item] <= room:
            if value + room * (worth[item] / size[item]) <= best_value:
                break
            path[item] = size[item] <= room
            if path[item]:
                rooms[item], values[item] = room, value
                room -= size[item]
                value += worth[item]
            item += 1
            steps += 1
        if value > best_value:
            best_value = value
            for index in range(count):
                best[index] = path[index]
        item -= 1
        while item >= 0 and not path[item]:
            item -= 1
        if item < 0:
            return
        path[item], room, value = False, rooms[item], values[item]
        item += 1
