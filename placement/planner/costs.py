"""What a request and a fill cost, and so what one more copy of an item saves."""

from typing import Literal, NamedTuple

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.compiled import helper
from cellcache.placement.network import MACRO, ORIGIN, Network

Objective = Literal["delay", "bytes"]

# Under `bytes` the longest way inside the network costs this much of a miss: enough to break ties.
_HOP_SHARE = 1e-4
_FEWEST_STATIONS_FOR_SUMS = 8


class Costs(NamedTuple):
    size: Ints
    per_byte: Floats
    """`[station, source]`, over that of a hit in the own cache. The last source is the origin."""
    per_miss: float
    dearest_hop: float
    """The most that a byte from a cache costs."""
    step: Ints
    """`[station, source]`: the source's place on the station's route, or -1."""
    routes: Ints
    """`[station, step]`: the sources in that order, padded with -1."""
    passable: Floats
    """`[station, source]`: the chance that the link has capacity left."""
    largest: Floats
    """`[station, source]`: the bytes that the link carries in a slot."""
    limited: bool
    """Whether any link has a limit."""
    shared: bool
    """Whether any cache with room serves another station's users."""
    hop: Floats
    """`[station]`, if a byte from another cache costs the two stations' hops together; or empty.

    Savings then follow from two sums over the cells, and not from every pair of them.
    """
    miss_per_byte: Floats
    """`[station]`: the last column of `per_byte`, side by side."""


class Prices(NamedTuple):
    per_byte: Floats
    """`[station, row]`, with the rows of `Network.byte_delay`, over a hit in the own cache."""
    per_miss: float


def new_prices(network: Network, objective: Objective) -> Prices:
    stations = np.arange(network.stations)
    own = network.byte_delay[network.source_rows(stations), stations]
    per_byte = (network.byte_delay - own).T.copy()
    per_miss = float(network.origin_delay)
    # Even a free origin is a little dearer than the macro cache. Else that would stay empty, and
    # no cell could take a copy without drawing the other cells' requests the long way round.
    per_byte[:, -1] += _HOP_SHARE * per_byte.max()
    if objective == "bytes":
        per_byte *= _HOP_SHARE / (per_byte.max() or 1)
        per_byte[:, -1], per_miss = 1, 0.0
    return Prices(per_byte, per_miss)


def breaking_ties(prices: Prices, thrift: float, miss_weight: float, mean_size: float) -> Prices:
    """With some weight on the objective that was not chosen. `Tuning` explains the two."""
    per_byte = prices.per_byte.copy()
    per_byte[:, -1] += prices.per_miss * (thrift / max(mean_size, 1))
    return Prices(per_byte, float(prices.per_miss + miss_weight * mean_size))


def new_costs(network: Network, prices: Prices) -> Costs:
    stations = np.arange(network.stations)
    per_byte, per_miss = prices
    # The padding of the routes lands in a last column, which is cut off.
    step = np.full((network.stations, network.stations + 1), -1)
    routes = network.routes()
    step[stations[:, None], routes] = stations
    links = np.ones((network.stations, network.stations))
    size = np.require(network.size, np.int64, ["C", "W"])
    dearest = float(per_byte[:, :-1].max())
    step = step[:, :-1].copy()
    others = routes[:, 1:]
    shared = bool(network.capacity[others[others >= 0]].any())
    return Costs(
        size,
        per_byte,
        per_miss,
        dearest,
        step,
        routes,
        links,
        links * np.inf,
        network.has_limits,
        shared,
        _hops(network, per_byte),
        per_byte[:, -1].copy(),
    )


def _hops(network: Network, per_byte: Floats) -> Floats:
    hop = per_byte[:, MACRO].copy()
    both = hop[:, None] + hop
    np.fill_diagonal(both, 0)
    is_sum = np.allclose(both[1:], per_byte[1:, :-1], rtol=1e-6, atol=0)
    is_worth = network.stations > _FEWEST_STATIONS_FOR_SUMS and network.cooperate
    return hop if is_worth and is_sum and not network.has_limits else np.zeros(0)


def cost_of(costs: Costs | Prices, size: Ints | Floats, station: Ints, source: Ints) -> Floats:
    """The cost of each request, or of each fill at price 1. A source of -1 is the origin."""
    return size * costs.per_byte[station, source] + costs.per_miss * (source < 0)


def limit_links(costs: Costs, link_bytes: Floats, asked_bytes: Floats, reliance: Floats) -> None:
    """Set how passable each link is, by its bytes in a slot against what its station asks for.

    `link_bytes` is `[source, station]`. What the caches hold is left out on purpose: plans that
    react to the load that they cause swing between extremes. `reliance`, per source, stands in.
    """
    costs.largest[:] = link_bytes.T
    carried = costs.largest / np.maximum(asked_bytes, 1)[:, None]
    costs.passable[:] = -np.expm1(-carried * reliance)


@helper
def saving(costs: Costs, expected: Floats, holders: Ints, size: int, cache: int) -> float:
    """What a copy in `cache` saves, given the item's `holders` apart from it.

    It is negative where routing prefers the copy to a cheaper source.
    """
    if len(costs.hop):
        return _saving_by_sums(
            costs, expected, size, cache, _unserved(costs, expected, holders, size, cache)
        )
    total = 0.0
    for station in range(len(expected)):
        step = costs.step[station, cache]
        if step < 0 or expected[station] == 0:
            continue
        served = expected[station] * _passable(costs, station, cache, size)
        unserved_later, next_step, next_cost = 1.0, len(expected), 0.0
        for holder in holders:
            holder_step = costs.step[station, holder]
            if holder == cache or holder_step < 0:
                continue
            blocked = 1 - _passable(costs, station, holder, size)
            if holder_step < step:
                served *= blocked
            elif blocked < 1:
                unserved_later *= blocked
                if holder_step < next_step:
                    next_step, next_cost = holder_step, costs.per_byte[station, holder] * size
        miss = costs.per_miss + costs.per_byte[station, -1] * size
        otherwise = next_cost + unserved_later * (miss - next_cost)
        total += served * (otherwise - costs.per_byte[station, cache] * size)
    return total


@helper
def savings(costs: Costs, expected: Floats, holders: Ints, size: int, saved: Floats) -> None:
    """Write the `saving` of a new copy in each cache. Without limits, all come from one pass."""
    if len(costs.hop):
        unserved = _unserved(costs, expected, holders, size, -1)
        for cache in range(len(saved)):
            saved[cache] = _saving_by_sums(costs, expected, size, cache, unserved)
        return
    if costs.limited:
        for cache in range(len(saved)):
            saved[cache] = saving(costs, expected, holders, size, cache)
        return
    saved[:] = 0
    for station in range(len(expected)):
        if expected[station] == 0:
            continue
        steps, per_byte = costs.step[station], costs.per_byte[station]
        first_step, cost = len(saved), costs.per_miss + per_byte[-1] * size
        for holder in holders:
            if 0 <= steps[holder] < first_step:
                first_step, cost = steps[holder], per_byte[holder] * size
        for step in range(first_step):
            cache = costs.routes[station, step]
            if cache < 0:
                break
            saved[cache] += expected[station] * (cost - per_byte[cache] * size)


_Unserved = tuple[int, float, float]
"""The source of the cells without a copy, their requests, and what those cost beyond their hops."""


@helper
def _unserved(costs: Costs, expected: Floats, holders: Ints, size: int, apart: int) -> _Unserved:
    """As if the cache `apart` held no copy."""
    requests, beyond = _over_cells(costs, expected)
    source = ORIGIN
    for holder in holders:
        if holder == apart:
            continue
        requests -= expected[holder] * (holder != MACRO)
        if source == ORIGIN or _comes_first(costs, holder, source):
            source = holder
    if source == ORIGIN:
        return source, requests, requests * costs.per_miss + beyond * size
    return source, max(requests, 0.0), max(requests, 0.0) * costs.hop[source] * size


@helper(fastmath={"reassoc"})
def _over_cells(costs: Costs, expected: Floats) -> tuple[float, float]:
    """The cells' requests, and what a byte of their misses costs beyond their own hops."""
    requests = beyond = 0.0
    for place in range(1, len(expected)):
        cell = np.uint64(place)
        requests += expected[cell]
        beyond += expected[cell] * (costs.miss_per_byte[cell] - costs.hop[cell])
    return requests, beyond


@helper
def _comes_first(costs: Costs, cache: int, other: int) -> bool:
    """On the routes of the cells that are neither."""
    hop = costs.hop
    return bool(hop[cache] < hop[other] or (hop[cache] == hop[other] and cache < other))


@helper
def _saving_by_sums(
    costs: Costs, expected: Floats, size: int, cache: int, unserved: _Unserved
) -> float:
    source, requests, beyond = unserved
    miss = costs.per_miss + costs.miss_per_byte[cache] * size
    if cache == MACRO:
        return (source != MACRO) * (expected[MACRO] * miss + beyond)
    hop = costs.hop[cache] * size
    own = expected[cache] * (miss if source == ORIGIN else hop + costs.hop[source] * size)
    if source != ORIGIN and not _comes_first(costs, cache, source):
        return own
    # Its own users, among those counted here, are spared their hop too.
    return beyond - requests * hop + 2 * expected[cache] * hop


@helper
def most_saving(costs: Costs, expected: Floats, holders: Ints, size: int) -> float:
    """A quick bound on `saving`, whichever the cache."""
    if len(costs.hop):
        source, requests, beyond = _unserved(costs, expected, holders, size, -1)
        at_macro = (
            (source != MACRO)
            * expected[MACRO]
            * (costs.per_miss + costs.miss_per_byte[MACRO] * size)
        )
        return at_macro + beyond + requests * costs.dearest_hop * size
    total = 0.0
    for station in range(len(expected)):
        cost = max(costs.per_miss + costs.per_byte[station, -1] * size, costs.dearest_hop * size)
        for holder in holders:
            if costs.step[station, holder] >= 0 and _passable(costs, station, holder, size) == 1:
                cost = min(cost, 0.0 if holder == station else costs.dearest_hop * size)
        total = (
            total + expected[station] * cost
            if costs.shared
            else max(total, expected[station] * cost)
        )
    return total


@helper
def _passable(costs: Costs, station: int, source: int, size: int) -> float:
    return costs.passable[station, source] if size <= costs.largest[station, source] else 0.0


@helper
def cost_from(costs: Costs, station: int, source: int, size: int) -> float:
    """As `cost_of`, for one request or fill."""
    return costs.per_byte[station, source] * size + costs.per_miss * (source < 0)
