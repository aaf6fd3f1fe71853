"""The planner's popularity estimate: how many requests an item can expect while it is cached.

A forecast comes once a slot, and lists the leading items only. Two decayed counts, a slow and a
fast one, carry the estimate on between plans and to every other item. They are updated one
request at a time, inside the planner's compiled loop.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache.arrays import Floats, Ints
from cellcache.compiled import helper, kernel


@dataclass(frozen=True)
class Tuning:
    """What is chosen on the validation phase. Spans of time are counted in requests."""

    memory: float
    """The half-life of the slow count."""
    burst_memory: float
    """The half-life of the fast count."""
    stay: float
    """How long a stored item is expected to stay. A short stay makes few fills pay."""
    burst: float = 0.0
    """The weight of the fast count."""
    locality: float = 0.0
    """How far a burst is expected to go on where it began, and not in all cells."""
    trust: float = 1.0
    """The weight of the forecast, against the slow count."""
    caution: float | None = 0.0
    """The gain, in misses, for which a fetched item is kept between plans. None: never."""
    macro_reliance: float = 1.0
    """How far a limited link from the macro cache is counted on, as a multiple of its capacity."""
    cell_reliance: float = 1.0
    """The same for a link between cells."""


_COUNTS = np.dtype(
    [("slow", "f8"), ("fast", "f8"), ("counted_at", "i4"), ("listed_at", "i4")], align=True
)
_CLOCK = np.dtype(
    [("now", "i8")]
    + [(name, "f8") for name in ("slow_fading", "fast_fading", "slow_total", "fast_total")]
    + [(name, "f8") for name in ("slow_worth", "fast_worth", "local_worth")]
)


class PopularityEstimate(NamedTuple):
    clock: NDArray[Any]
    """One record. `now` counts requests; a `worth` is expected requests per share of a count."""
    counts: NDArray[Any]
    local: Floats
    """`[item, station]`: the fast count by station."""
    volume: Floats
    """`[station]`: the slow count of all its requests, as a share."""
    correction: Floats
    """`[listed_at, station]`: what the forecast adds to the counts. Row 0 is for the unlisted."""


def new_popularity(items: int, stations: int, tuning: Tuning) -> PopularityEstimate:
    clock = np.zeros(1, _CLOCK)
    clock["slow_fading"] = math.log(2) / tuning.memory
    clock["fast_fading"] = math.log(2) / tuning.burst_memory
    clock["slow_total"] = clock["fast_total"] = 1e-9
    clock["slow_worth"] = tuning.stay * (1 - tuning.burst)
    clock["fast_worth"] = tuning.stay * tuning.burst * (1 - tuning.locality)
    clock["local_worth"] = tuning.stay * tuning.burst * tuning.locality
    local = np.zeros((items, stations), np.float32)
    return PopularityEstimate(
        clock, np.zeros(items, _COUNTS), local, np.zeros(stations), np.zeros((1, stations))
    )


@helper
def count(popularity: PopularityEstimate, item: int, station: int) -> None:
    """Take note of one request."""
    clock, counts = popularity.clock[0], popularity.counts[item]
    clock["now"] += 1
    age = clock["now"] - counts["counted_at"]
    fast_left = math.exp(-age * clock["fast_fading"])
    counts["slow"] = counts["slow"] * math.exp(-age * clock["slow_fading"]) + 1
    counts["fast"] = counts["fast"] * fast_left + 1
    counts["counted_at"] = clock["now"]
    clock["slow_total"] = clock["slow_total"] * math.exp(-clock["slow_fading"]) + 1
    clock["fast_total"] = clock["fast_total"] * math.exp(-clock["fast_fading"]) + 1
    step = 1 / clock["slow_total"]
    for other in range(len(popularity.volume)):
        popularity.local[item, other] *= fast_left
        popularity.volume[other] *= 1 - step
    popularity.local[item, station] += 1
    popularity.volume[station] += step


@kernel
def count_all(popularity: PopularityEstimate, items: Ints, stations: Ints) -> None:
    for request in range(len(items)):
        count(popularity, items[request], stations[request])


@kernel
def apply_forecast(
    popularity: PopularityEstimate, items: Ints, coming: Floats, steady: Floats, trust: float
) -> None:
    """Write the forecast for `items` into `popularity.correction`, which has a row for each."""
    clock = popularity.clock[0]
    for place in range(len(items)):
        counts = popularity.counts[items[place]]
        counts["listed_at"] = place + 1
        slow_left = math.exp((counts["counted_at"] - clock["now"]) * clock["slow_fading"])
        share = counts["slow"] * slow_left / clock["slow_total"]
        for station in range(len(popularity.volume)):
            surprise = steady[place, station] - share * popularity.volume[station]
            later = clock["slow_worth"] * surprise
            popularity.correction[place + 1, station] = trust * (coming[place, station] + later)


@helper
def expect(popularity: PopularityEstimate, item: int, expected: Floats) -> float:
    """Write each station's expected requests for `item` into `expected`; return their sum."""
    clock, counts = popularity.clock[0], popularity.counts[item]
    age = clock["now"] - counts["counted_at"]
    slow_share = math.exp(-age * clock["slow_fading"]) / clock["slow_total"]
    fast_share = math.exp(-age * clock["fast_fading"]) / clock["fast_total"]
    spread = counts["slow"] * slow_share * clock["slow_worth"]
    spread += counts["fast"] * fast_share * clock["fast_worth"]
    total = 0.0
    for station in range(len(expected)):
        requests = spread * popularity.volume[station]
        requests += popularity.local[item, station] * fast_share * clock["local_worth"]
        expected[station] = max(requests + popularity.correction[counts["listed_at"], station], 0.0)
        total += expected[station]
    return total


@kernel
def expect_all(popularity: PopularityEstimate, items: Ints, expected: Floats) -> None:
    """Write `expected[place, station]` for each of `items`."""
    for place in range(len(items)):
        expect(popularity, items[place], expected[place])
