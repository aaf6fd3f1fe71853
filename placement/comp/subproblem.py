"""The Lagrangian subproblem: given prices of storage and links, a content picks its holders.

The prices rise with every single choice, which spreads contents over stations that are alike.
"""

from typing import NamedTuple

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import helper, kernel

PERTURBATIONS = 4
"""The number of ways in which `choose_all_holders` perturbs a content's holders."""
_MOST_PASSES = 3


class Subproblem(NamedTuple):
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
    link_saving: Floats
    """`[source, station]`: what the link would save. This and the rest concern one content."""
    storage_cost: Floats
    worth: Floats
    trial: Bools


@kernel
def choose_all_holders(subproblem: Subproblem, penalty_slope: float, perturbations: Ints) -> None:
    """Let each content choose anew. `perturbations` are random, under `PERTURBATIONS` a station."""
    stations = len(subproblem.used)
    for content in range(len(subproblem.size)):
        size, held, cheapest = subproblem.size[content], False, np.inf
        for station in range(stations):
            held |= subproblem.holds[station, content]
            if subproblem.price[station] < cheapest and subproblem.capacity[station] > 0:
                cheapest = subproblem.price[station]
        if not held and subproblem.ceiling[content] <= size * cheapest / 4:
            continue
        _withdraw(subproblem, content)
        for station in range(stations):
            subproblem.storage_cost[station] = np.inf
            if 0 < size <= subproblem.capacity[station]:
                excess = (subproblem.used[station] + size / 2) / subproblem.capacity[station] - 1
                subproblem.storage_cost[station] = (
                    size * subproblem.price[station] * np.exp(min(penalty_slope * excess, 50.0))
                )
        _choose_holders(
            subproblem,
            content,
            perturbations[content] % PERTURBATIONS,
            perturbations[content] // PERTURBATIONS,
        )
        _enter(subproblem, content)


@kernel
def marginal_gains(subproblem: Subproblem, station: int, worth: Floats) -> None:
    """Put in `worth` what a copy of each content at `station` saves, given the other copies."""
    for content in range(len(subproblem.size)):
        _withdraw(subproblem, content)
        for other in range(len(subproblem.used)):
            subproblem.trial[other] = subproblem.holds[other, content]
        _saving(subproblem, content)
        worth[content] = subproblem.worth[station]
        _enter(subproblem, content)


@kernel
def set_holdings(subproblem: Subproblem, station: int, holds: Bools) -> None:
    for content in range(len(holds)):
        if holds[content] != subproblem.holds[station, content]:
            _withdraw(subproblem, content)
            subproblem.holds[station, content] = holds[content]
            _enter(subproblem, content)


@helper
def _choose_holders(subproblem: Subproblem, content: int, perturbation: int, target: int) -> None:
    """Descend from the present holders, from one fewer, and from a perturbation. Keep the best."""
    stations, best = len(subproblem.used), -np.inf
    for start in range(3):
        dropping = start == 1
        for step in range(stations):
            station = (target + step) % stations
            holds = subproblem.holds[station, content]
            if dropping and holds:
                holds = dropping = False
            elif start == 2:
                added = perturbation == 1 or (
                    perturbation == 2 and subproblem.cluster[target, station]
                )
                holds = added or (holds and perturbation != 0) or (perturbation == 3 and step == 0)
            subproblem.trial[station] = holds and subproblem.storage_cost[station] < np.inf
        profit = _descend(subproblem, content)
        if profit > best:
            best = profit
            for station in range(stations):
                subproblem.holds[station, content] = subproblem.trial[station]


@helper
def _descend(subproblem: Subproblem, content: int) -> float:
    """Add or drop the best copy while that pays. Returns the saving less the costs."""
    stations = len(subproblem.used)
    steps_left = _MOST_PASSES * stations
    while True:
        profit, best, best_gain = _saving(subproblem, content), -1, 0.0
        for station in range(stations):
            gain = subproblem.worth[station] - subproblem.storage_cost[station]
            if subproblem.trial[station]:
                profit -= subproblem.storage_cost[station]
                gain = -gain
            if gain > best_gain:
                best, best_gain = station, gain
        if best < 0 or steps_left == 0:
            return profit
        subproblem.trial[best] = not subproblem.trial[best]
        steps_left -= 1


@helper
def _saving(subproblem: Subproblem, content: int) -> float:
    """The time that the `trial` holders save. `worth` gets each station's part, given the rest."""
    stations, trial, worth, saving = len(subproblem.used), subproblem.trial, subproblem.worth, 0.0
    for station in range(stations):
        worth[station] = 0
    for station in range(stations):
        load = subproblem.load[station, content]
        best, second, absent = 0.0, 0.0, 0
        for other in range(stations):
            link_saving = subproblem.link_saving[other, station] if trial[other] else 0.0
            best, second = max(best, link_saving), max(second, min(best, link_saving))
            absent += subproblem.cluster[station, other] and not trial[other]
        own, joint = load * subproblem.backhaul_time, load * subproblem.joint_gain[station]
        saving += (own if trial[station] else best) + (joint if absent == 0 else 0.0)
        worth[station] += own - best
        for other in range(stations):
            if not trial[station]:
                other_best = second if trial[other] else best
                worth[other] += max(subproblem.link_saving[other, station] - other_best, 0.0)
            if subproblem.cluster[station, other] and absent == (0 if trial[other] else 1):
                worth[other] += joint
    return saving


@helper
def _withdraw(subproblem: Subproblem, content: int) -> None:
    """Give back the content's storage and links, and quote every link for it."""
    for station in range(len(subproblem.used)):
        subproblem.used[station] -= subproblem.size[content] * subproblem.holds[station, content]
        sender = subproblem.source[station, content]
        subproblem.headroom[sender, station] += subproblem.carried[station, content]
        load = subproblem.load[station, content]
        for source in range(len(subproblem.used)):
            headroom, ramp = subproblem.headroom[source, station], subproblem.ramp[source, station]
            free = min(load, max(headroom - ramp, 0.0))
            if free < load and headroom > 0 and ramp > 0:
                on_ramp = min(load, headroom) - free
                free += on_ramp * (headroom - free - on_ramp / 2) / ramp
            subproblem.link_saving[source, station] = free * subproblem.sharing_gain


@helper
def _enter(subproblem: Subproblem, content: int) -> None:
    """Take up storage at the holders, and the best link to each other station."""
    for station in range(len(subproblem.used)):
        sender, best = station, 0.0
        if subproblem.holds[station, content]:
            subproblem.used[station] += subproblem.size[content]
        else:
            for source in range(len(subproblem.used)):
                if (
                    subproblem.holds[source, content]
                    and subproblem.link_saving[source, station] > best
                ):
                    sender, best = source, subproblem.link_saving[source, station]
        carried = min(
            subproblem.load[station, content], max(subproblem.headroom[sender, station], 0.0)
        )
        subproblem.source[station, content], subproblem.carried[station, content] = sender, carried
        subproblem.headroom[sender, station] -= carried
