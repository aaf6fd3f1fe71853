"""What a copy in a lone cell saves per byte, which is its key.

    expected(cell, item) = volume(cell) * network(item) + correction + burst + reuse

`network` is the planner's usual estimate for all cells as one, and `volume` the cell's share of
the requests. `correction` is what the cell's forecast adds to their product. `burst` and `reuse`
follow from the cell's own requests for the item.
"""

import math
from typing import Any

import numpy as np

from cellcache.arrays import Floats
from cellcache.compiled import helper
from cellcache.placement.planner.lone.state import LoneState
from cellcache.placement.planner.popularity import (
    PopularityEstimate,
    expect,
    slow_share_of,
    usable_share,
)


@helper
def _volume(popularity: PopularityEstimate, cell: Any) -> float:
    clock = popularity.clock[0]
    left = math.exp((cell["counted_at"] - clock["now"]) * clock["slow_fading"])
    return cell["requests"] * left / clock["slow_total"]


@helper
def from_network(popularity: PopularityEstimate, state: LoneState, cell: Any, item: int) -> float:
    expect(popularity, item, state.network)
    return _volume(popularity, cell) * state.network[0]


@helper
def correction_of(
    popularity: PopularityEstimate, state: LoneState, cell: Any, item: int, plan: int
) -> float:
    """By the cell's own entry if the `plan` with this number has marked one, else by its spread."""
    terms, shares = state.terms[0], state.items[item]
    steady = shares["steady"] * terms["steady_worth"]
    is_own = shares["mark"] == plan
    forecast = (
        shares["own"] if is_own else cell["coming"] * shares["coming"] + cell["steady"] * steady
    )
    if popularity.counts[item]["listed_at"]:
        network = terms["coming"] * shares["coming"] + terms["steady"] * steady
    elif is_own:
        network = popularity.clock[0]["slow_worth"] * slow_share_of(popularity, item)
    else:
        return 0.0
    added = forecast - _volume(popularity, cell) * network
    return terms["trust"] * added * usable_share(popularity, item)


@helper
def from_own_requests(
    popularity: PopularityEstimate, state: LoneState, fast: float, hazard: Floats, age: int
) -> float:
    """The burst and the reuse, `age` requests after the cell's last one for the item."""
    clock = popularity.clock[0]
    burst = fast * math.exp(-age * clock["fast_fading"]) / clock["fast_total"]
    reuse = 0.0
    for k, lifetime in enumerate(popularity.lifetimes):
        reuse += hazard[k] * math.exp(-age / lifetime)
    return burst * state.terms[0]["burst_worth"] + reuse * clock["reuse"] * clock["reuse_worth"]


@helper
def miss_cost(state: LoneState, cell: Any, size: int) -> float:
    return state.terms[0]["per_miss"] + cell["miss"] * size


@helper
def key_of(state: LoneState, cell: Any, item: int, expected: float) -> float:
    return expected * miss_cost(state, cell, state.size[item]) / max(state.size[item], 1)


@helper
def key_of_copy(popularity: PopularityEstimate, state: LoneState, cell: Any, place: int) -> float:
    copy = state.copies[place]
    expected = max(from_network(popularity, state, cell, copy["item"]) + copy["correction"], 0.0)
    if copy["fast"]:
        age = popularity.clock[0]["now"] - copy["counted_at"]
        own = from_own_requests(popularity, state, copy["fast"], state.hazard[place], age)
        expected += own * usable_share(popularity, copy["item"])
    return key_of(state, cell, copy["item"], expected)


@helper
def rank(popularity: PopularityEstimate, state: LoneState, cell: Any) -> None:
    """Bring the keys of a cell's copies up to date."""
    cell["least"] = np.inf
    cell["unranked"] = 0
    for place in range(cell["start"], cell["start"] + cell["count"]):
        state.copies[place]["key"] = key_of_copy(popularity, state, cell, place)
        cell["least"] = min(cell["least"], state.copies[place]["key"])
