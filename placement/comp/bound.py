"""A lower bound on the total time: with capacities priced, each content is a problem of its own."""

import numpy as np

from cellcache.arrays import Floats
from cellcache.placement.comp.problem import Problem
from cellcache.placement.comp.search import Prices

_MOST_LISTED_STATIONS = 12
_MOST_LISTED = 4_000_000
"""Contents times sets of holders."""
_STEPS = 150
_PATIENCE = 10
_CLOSE_ENOUGH = 1e-3
_LEVELS = 24


def lower_bound(problem: Problem, prices: Prices, known: float) -> float:
    """No placement has a lower `total_time`. `known` is that of a good one."""
    listed = len(problem.size) << problem.stations
    if problem.stations <= _MOST_LISTED_STATIONS and listed <= _MOST_LISTED:
        bound = _ascend(_HolderSets(problem), prices, known)
    else:
        bound = dual_ascent_bound(problem, prices)
    return min(max(bound, problem.least_time), known)


class _HolderSets:
    """The Lagrangian dual, exactly, by listing every set of stations that may hold a content."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        stations = np.arange(problem.stations)
        self.holds = (np.arange(1 << problem.stations)[:, None] >> stations & 1).astype(np.bool_)
        self.single = (~self.holds @ problem.radio.cluster.T) * problem.radio.joint_gain
        self.amounts = np.column_stack([problem.load.T, problem.size])
        self.barred = np.where(~problem.fits.T @ self.holds.T, np.inf, 0)

    def at(self, prices: Prices) -> tuple[float, Floats, Floats]:
        """The dual's value, and by how much its choices overfill each cache and link."""
        problem, stations = self.problem, self.problem.stations
        offers = np.where(self.holds[:, :, None], _fetch_times(problem, prices), np.inf)
        fetch = np.minimum(offers.min(axis=1), problem.radio.backhaul_time)
        unit_costs = np.column_stack([fetch + self.single, self.holds @ prices.storage])
        costs = self.amounts @ unit_costs.T + self.barred
        chosen = costs.argmin(axis=1)
        *load, size = (np.bincount(chosen, amount, len(self.holds)) for amount in self.amounts.T)
        sent = np.transpose(load) * (fetch < problem.radio.backhaul_time)
        link = offers.argmin(axis=1) * stations + np.arange(stations)
        flow = np.bincount(link.ravel(), sent.ravel(), stations**2).reshape(stations, stations)
        value = costs[np.arange(len(chosen)), chosen].sum() + _constant(problem, prices)
        return value, size @ self.holds - problem.capacity, flow - _limits(problem)


def _ascend(dual: _HolderSets, prices: Prices, known: float) -> float:
    """Deflected subgradient steps of Polyak's length, each price measured on its own scale."""
    problem = dual.problem
    limited = _limits(problem) > 0
    scale = np.append(prices.storage, np.full(limited.sum(), problem.radio.sharing_gain))
    point = np.append(prices.storage, prices.link[limited])
    most = np.append(np.full(problem.stations, np.inf), scale[problem.stations :])
    best, length, stalled, direction = -np.inf, 1.0, 0, np.zeros(len(point))
    for _ in range(_STEPS):
        link = np.zeros(limited.shape)
        link[limited] = point[problem.stations :]
        value, overfull, overloaded = dual.at(Prices(point[: problem.stations], link))
        stalled = 0 if value > best else stalled + 1
        best = max(best, value)
        if stalled and stalled % _PATIENCE == 0:
            length /= 2
        if best >= known * (1 - _CLOSE_ENOUGH):
            break
        slope = np.append(overfull, overloaded[limited]) * scale / known
        direction = 0.7 * direction + 0.3 * slope
        direction[((point <= 0) & (direction < 0)) | ((point >= most) & (direction > 0))] = 0
        if (norm := direction @ direction) < 1e-30:
            break
        step = 0.3 * length * (1 - best / known) / norm
        point = np.clip(point + step * direction * scale, 0, most)
    return best


def dual_ascent_bound(problem: Problem, prices: Prices) -> float:
    """A weaker bound for any number of stations, where each content is a facility location problem.

    A cluster's members share the gain of joint transmission evenly. What each station would pay
    for a content then rises, as long as no cache would be paid more than its rent.
    """
    radio, load = problem.radio, problem.load
    single = radio.joint_gain[:, None] * load
    rebate = (radio.cluster.T / radio.cluster.sum(axis=1)) @ single
    rent = np.where(problem.fits, np.outer(prices.storage, problem.size) - rebate, np.inf)
    slack, paid = np.maximum(rent, 0), np.zeros(load.shape)
    fetch = np.minimum(_fetch_times(problem, prices), radio.backhaul_time)
    for level in np.linspace(0, radio.backhaul_time, _LEVELS + 1)[1:]:
        for station in range(problem.stations):
            free_up_to = np.maximum(np.outer(fetch[:, station], load[station]), paid[station])
            paid[station] = np.minimum((free_up_to + slack).min(axis=0), level * load[station])
            slack = np.maximum(slack - np.maximum(paid[station] - free_up_to, 0), 0)
    return paid.sum() + single.sum() + np.minimum(rent, 0).sum() + _constant(problem, prices)


def _fetch_times(problem: Problem, prices: Prices) -> Floats:
    """`[source, station]`, with the link's price."""
    times = np.where(problem.useful_link > 0, problem.radio.x2_time + prices.link, np.inf)
    np.fill_diagonal(times, 0)
    return times


def _limits(problem: Problem) -> Floats:
    return np.where(np.isfinite(problem.useful_link), problem.useful_link, 0)


def _constant(problem: Problem, prices: Prices) -> float:
    rents = prices.storage @ problem.capacity + (prices.link * _limits(problem)).sum()
    return problem.least_time - rents
