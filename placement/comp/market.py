"""Contents bid for storage and links, whose prices rise as they fill.

Given prices, each content can choose its holders alone. That a price answers every single choice
is what spreads contents over stations that are alike.
"""

from typing import NamedTuple

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import helper, kernel

KICKS = 4
"""The number of ways in which `bid` shakes a content's holders."""
_MOST_PASSES = 3


class Market(NamedTuple):
    load: Floats
    size: Floats
    capacity: Floats
    cluster: Bools
    joint_gain: Floats
    sharing_gain: float
    backhaul_time: float
    ceiling: Floats
    """Per content, the most time that caching it can save."""
    holds: Bools
    used: Floats
    price: Floats
    """Per station, of a unit of storage when the cache is exactly full."""
    headroom: Floats
    """`[source, station]`: the further load at which the link's price eats all that it saves."""
    ramp: Floats
    """`[source, station]`: the headroom under which the link starts to cost something."""
    source: Ints
    """`[station, content]`: the neighbour that sends `carried`."""
    carried: Floats
    offer: Floats
    """`[source, station]`: what the link would save. This and the rest concern one content."""
    rent: Floats
    worth: Floats
    trial: Bools


@kernel
def bid(market: Market, stiffness: float, kicks: Ints) -> None:
    """Let each content choose its holders anew. `kicks` are random, under `KICKS` * stations."""
    stations = len(market.used)
    for content in range(len(market.size)):
        size, held, cheapest = market.size[content], False, np.inf
        for station in range(stations):
            held |= market.holds[station, content]
            if market.price[station] < cheapest and market.capacity[station] > 0:
                cheapest = market.price[station]
        if not held and market.ceiling[content] <= size * cheapest / 4:
            continue
        _withdraw(market, content)
        for station in range(stations):
            market.rent[station] = np.inf
            if 0 < size <= market.capacity[station]:
                excess = (market.used[station] + size / 2) / market.capacity[station] - 1
                market.rent[station] = (
                    size * market.price[station] * np.exp(min(stiffness * excess, 50.0))
                )
        _choose_holders(market, content, kicks[content] % KICKS, kicks[content] // KICKS)
        _enter(market, content)


@kernel
def appraise(market: Market, station: int, worth: Floats) -> None:
    """Put in `worth` what a copy of each content at `station` saves, given the other copies."""
    for content in range(len(market.size)):
        _withdraw(market, content)
        for other in range(len(market.used)):
            market.trial[other] = market.holds[other, content]
        _saving(market, content)
        worth[content] = market.worth[station]
        _enter(market, content)


@kernel
def restock(market: Market, station: int, holds: Bools) -> None:
    for content in range(len(holds)):
        if holds[content] != market.holds[station, content]:
            _withdraw(market, content)
            market.holds[station, content] = holds[content]
            _enter(market, content)


@helper
def _choose_holders(market: Market, content: int, kick: int, target: int) -> None:
    """Descend from the present holders, from one fewer, and from a kick. Keep the best."""
    stations, best = len(market.used), -np.inf
    for start in range(3):
        dropping = start == 1
        for step in range(stations):
            station = (target + step) % stations
            holds = market.holds[station, content]
            if dropping and holds:
                holds = dropping = False
            elif start == 2:
                added = kick == 1 or (kick == 2 and market.cluster[target, station])
                holds = added or (holds and kick != 0) or (kick == 3 and step == 0)
            market.trial[station] = holds and market.rent[station] < np.inf
        profit = _descend(market, content)
        if profit > best:
            best = profit
            for station in range(stations):
                market.holds[station, content] = market.trial[station]


@helper
def _descend(market: Market, content: int) -> float:
    """Add or drop the best copy while that pays. Returns the saving less the rents."""
    stations = len(market.used)
    steps_left = _MOST_PASSES * stations
    while True:
        profit, best, best_gain = _saving(market, content), -1, 0.0
        for station in range(stations):
            gain = market.worth[station] - market.rent[station]
            if market.trial[station]:
                profit -= market.rent[station]
                gain = -gain
            if gain > best_gain:
                best, best_gain = station, gain
        if best < 0 or steps_left == 0:
            return profit
        market.trial[best] = not market.trial[best]
        steps_left -= 1


@helper
def _saving(market: Market, content: int) -> float:
    """The time that the `trial` holders save. `worth` gets each station's part, given the rest."""
    stations, trial, worth, saving = len(market.used), market.trial, market.worth, 0.0
    for station in range(stations):
        worth[station] = 0
    for station in range(stations):
        load = market.load[station, content]
        best, second, absent = 0.0, 0.0, 0
        for other in range(stations):
            offer = market.offer[other, station] if trial[other] else 0.0
            best, second = max(best, offer), max(second, min(best, offer))
            absent += market.cluster[station, other] and not trial[other]
        own, joint = load * market.backhaul_time, load * market.joint_gain[station]
        saving += (own if trial[station] else best) + (joint if absent == 0 else 0.0)
        worth[station] += own - best
        for other in range(stations):
            if not trial[station]:
                rival = second if trial[other] else best
                worth[other] += max(market.offer[other, station] - rival, 0.0)
            if market.cluster[station, other] and absent == (0 if trial[other] else 1):
                worth[other] += joint
    return saving


@helper
def _withdraw(market: Market, content: int) -> None:
    """Give back the content's storage and links, and quote every link for it."""
    for station in range(len(market.used)):
        market.used[station] -= market.size[content] * market.holds[station, content]
        sender = market.source[station, content]
        market.headroom[sender, station] += market.carried[station, content]
        load = market.load[station, content]
        for source in range(len(market.used)):
            headroom, ramp = market.headroom[source, station], market.ramp[source, station]
            free = min(load, max(headroom - ramp, 0.0))
            if free < load and headroom > 0 and ramp > 0:
                on_ramp = min(load, headroom) - free
                free += on_ramp * (headroom - free - on_ramp / 2) / ramp
            market.offer[source, station] = free * market.sharing_gain


@helper
def _enter(market: Market, content: int) -> None:
    """Take up storage at the holders, and the best link to each other station."""
    for station in range(len(market.used)):
        sender, best = station, 0.0
        if market.holds[station, content]:
            market.used[station] += market.size[content]
        else:
            for source in range(len(market.used)):
                if market.holds[source, content] and market.offer[source, station] > best:
                    sender, best = source, market.offer[source, station]
        carried = min(market.load[station, content], max(market.headroom[sender, station], 0.0))
        market.source[station, content], market.carried[station, content] = sender, carried
        market.headroom[sender, station] -= carried
