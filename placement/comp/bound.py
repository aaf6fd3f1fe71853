"""A lower bound on the total time: with capacities priced, each content is a problem of its own."""

import numpy as np

from cellcache.arrays import Floats
from cellcache.placement.comp.problem import CompProblem
from cellcache.placement.comp.search import Multipliers
from cellcache.placement.subgradient import AdamDirection

_MOST_LISTED_STATIONS = 12
_MOST_LISTED = 4_000_000
"""Contents times sets of holders."""
_STEPS = 150
_PATIENCE = 10
_CLOSE_ENOUGH = 1e-3
_ADAM_STEPS = 300
_ADAM_LENGTHS = (0.05, 0.0003)


def lower_bound(problem: CompProblem, prices: Multipliers, known: float) -> float:
    """No placement has a lower `total_time`. `known` is that of a good one."""
    listed = len(problem.size) << problem.stations
    if problem.stations <= _MOST_LISTED_STATIONS and listed <= _MOST_LISTED:
        bound = _ascend(_HolderSets(problem), prices, known)
    else:
        bound = relaxed_bound(problem, prices)
    return min(max(bound, problem.least_time), known)


class _HolderSets:
    """The Lagrangian dual, exactly, by listing every set of stations that may hold a content."""

    def __init__(self, problem: CompProblem) -> None:
        self.problem = problem
        stations = np.arange(problem.stations)
        self.holds = (np.arange(1 << problem.stations)[:, None] >> stations & 1).astype(np.bool_)
        self.single = (~self.holds @ problem.radio.cluster.T) * problem.radio.joint_gain
        self.amounts = np.column_stack([problem.load.T, problem.size])
        self.barred = np.where(~problem.fits.T @ self.holds.T, np.inf, 0)

    def at(self, prices: Multipliers) -> tuple[float, Floats, Floats]:
        """The dual's value, and by how much its choices overfill each cache and link."""
        problem, stations = self.problem, self.problem.stations
        times = np.where(self.holds[:, :, None], _fetch_times(problem, prices), np.inf)
        fetch = np.minimum(times.min(axis=1), problem.radio.backhaul_time)
        unit_costs = np.column_stack([fetch + self.single, self.holds @ prices.storage])
        costs = self.amounts @ unit_costs.T + self.barred
        chosen = costs.argmin(axis=1)
        *load, size = (np.bincount(chosen, amount, len(self.holds)) for amount in self.amounts.T)
        sent = np.transpose(load) * (fetch < problem.radio.backhaul_time)
        link = times.argmin(axis=1) * stations + np.arange(stations)
        flow = np.bincount(link.ravel(), sent.ravel(), stations**2).reshape(stations, stations)
        value = costs[np.arange(len(chosen)), chosen].sum() + _constant(problem, prices)
        return value, size @ self.holds - problem.capacity, flow - _limits(problem)


def _ascend(dual: _HolderSets, prices: Multipliers, known: float) -> float:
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
        value, overfull, overloaded = dual.at(Multipliers(point[: problem.stations], link))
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


def relaxed_bound(problem: CompProblem, prices: Multipliers) -> float:
    """A weaker bound for any number of stations, where copies may be held in part.

    Adam climbs the dual, since its steps need no common scale. Every point on the way is a bound.
    """
    dual, best = _RelaxedDual(problem), -np.inf
    radio, stations = problem.radio, problem.stations
    paid = np.full(problem.load.shape, radio.backhaul_time / 2)
    point = np.concatenate([prices.storage, prices.link, paid], axis=None)
    scale = np.append(prices.storage, np.full(len(point) - stations, radio.backhaul_time))
    most = np.append(np.full(stations, np.inf), scale[stations:])
    direction = AdamDirection(0.7, 0.95, floor=1e-150)
    for step in np.geomspace(*_ADAM_LENGTHS, _ADAM_STEPS):
        storage, link, paid = np.split(point, [stations, stations + stations**2])
        value, slope = dual.at(
            Multipliers(storage, link.reshape(stations, -1)), paid.reshape(stations, -1)
        )
        best = max(best, value)
        point = np.clip(point + step * scale * direction.follow(slope), 0, most)
    return best


class _RelaxedDual:
    """The dual in which a station also names what it pays for a unit of each content's load.

    A cache holds a content if the payments, less the fetches, exceed its price. A cluster's members
    share the gain of joint transmission evenly.
    """

    def __init__(self, problem: CompProblem) -> None:
        self.problem, radio = problem, problem.radio
        single = radio.joint_gain[:, None] * problem.load
        self.all_single = single.sum()
        self.joint_income = (radio.cluster.T / radio.cluster.sum(axis=1)) @ single

    def at(self, prices: Multipliers, paid: Floats) -> tuple[float, Floats]:
        """The dual's value, and its slope by storage price, link price and payment."""
        problem, load = self.problem, self.problem.load
        value = self.all_single + (paid * load).sum() + _constant(problem, prices)
        used, flow, unserved = np.zeros(problem.stations), np.zeros(prices.link.shape), load.copy()
        for source, fetch in enumerate(_fetch_times(problem, prices)):
            margin = np.maximum(paid - fetch[:, None], 0)
            profit = np.einsum("sc,sc->c", margin, load) + self.joint_income[source]
            profit -= prices.storage[source] * problem.size
            held = np.flatnonzero((profit > 0) & problem.fits[source])
            sent = load[:, held] * (margin[:, held] > 0)
            value -= profit[held].sum()
            used[source], flow[source] = problem.size[held].sum(), sent.sum(axis=1)
            unserved[:, held] -= sent
        overloaded = np.where(_limits(problem) > 0, flow - _limits(problem), 0)
        return value, np.concatenate([used - problem.capacity, overloaded, unserved], axis=None)


def _fetch_times(problem: CompProblem, prices: Multipliers) -> Floats:
    """`[source, station]`, with the link's price."""
    times = np.where(problem.useful_link > 0, problem.radio.x2_time + prices.link, np.inf)
    np.fill_diagonal(times, 0)
    return times


def _limits(problem: CompProblem) -> Floats:
    return np.where(np.isfinite(problem.useful_link), problem.useful_link, 0)


def _constant(problem: CompProblem, prices: Multipliers) -> float:
    value = prices.storage @ problem.capacity + (prices.link * _limits(problem)).sum()
    return problem.least_time - value
