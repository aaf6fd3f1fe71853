"""The planner's popularity estimate: how many requests an item can expect while it is cached.

A forecast comes once a slot, and lists the leading items only. Two decayed counts, a slow and a
fast one, carry the estimate on between plans and to every other item. They are updated one
request at a time, inside the planner's compiled loop. Each request may also bring a forecast of
its item's reuse, which is blended in.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from cellcache.arrays import Floats, Ints, union
from cellcache.columns import partition_start, partitions
from cellcache.compiled import helper, kernel
from cellcache.demand import LocalDemand, Outlook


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
    reuse: float = 0.0
    """The weight of the hazards that come with requests, against all of the above."""
    thrift: float = 0.0
    """What an item of the usual size costs in misses whenever it comes from the origin, beside
    the objective `delay`. It settles near ties in favour of fewer origin bytes."""
    miss_weight: float = 0.0
    """The reverse, for the objective `bytes`: what a miss costs in items of the usual size."""


_HALF_LIVES_COUNTED = 12
_NO_SHARES = np.zeros(0, np.float32)
_LEAST_VOLUME = 0.02
"""Other stations with less of the requests are taken to be idle."""

_COUNTS = np.dtype(
    [("slow", "f8"), ("fast", "f8"), ("counted_at", "i4"), ("listed_at", "i4"), ("askers", "u8")],
    align=True,
)
"""`askers` has a bit for each station that has asked for the item. Station 64 shares bit 0."""
_BITS = 64
_CLOCK = np.dtype(
    [("now", "i8"), ("batch_start", "i8")]
    + [(name, "f8") for name in ("slow_fading", "fast_fading", "slow_total", "fast_total")]
    + [(name, "f8") for name in ("slow_worth", "fast_worth", "local_worth", "reuse", "reuse_worth")]
)


class Hazards(NamedTuple):
    """For each of some requests, the rate at which its item is expected to be asked for again."""

    amplitudes: Floats
    """`[request, own station or the others, exponential]`, per request of the log."""
    lifetimes: Floats
    """Of the exponentials, in requests."""
    usable: Floats = _NO_SHARES
    """By request, the share of its item's requests that expiry leaves to a copy. Empty: all."""
    first_usable: Floats = _NO_SHARES
    """The same by item, before its first request."""

    @classmethod
    def none(cls) -> Self:
        return cls(np.zeros((0, 2, 0), np.float32), np.zeros(0))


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
    hazard: Floats
    """`[item, station, exponential]`, as of the item's last request. The last row is for any
    station, per share of the volume. Empty without forecasts of reuse, like the next three."""
    lifetimes: Floats
    left: Floats
    """Room to work in, by exponential."""
    incoming: Floats
    """`[request, own station or others, exponential]`, from the clock's `batch_start` on."""
    usable: Floats = _NO_SHARES
    """By item, as of its last request. Like the next, it is empty unless items expire."""
    incoming_usable: Floats = _NO_SHARES


def new_popularity(
    items: int, stations: int, tuning: Tuning, lifetimes: Floats
) -> PopularityEstimate:
    clock = np.zeros(1, _CLOCK)
    clock["slow_fading"] = math.log(2) / tuning.memory
    clock["fast_fading"] = math.log(2) / tuning.burst_memory
    clock["slow_total"] = clock["fast_total"] = 1e-9
    clock["slow_worth"] = tuning.stay * (1 - tuning.burst)
    clock["fast_worth"] = tuning.stay * tuning.burst * (1 - tuning.locality)
    clock["local_worth"] = tuning.stay * tuning.burst * tuning.locality
    clock["reuse"] = tuning.reuse
    return PopularityEstimate(
        clock,
        np.zeros(items, _COUNTS),
        local=np.zeros((items, stations), np.float32),
        volume=np.zeros(stations),
        correction=np.zeros((1, stations)),
        hazard=np.zeros((items, stations + 1, len(lifetimes)), np.float32),
        lifetimes=lifetimes,
        left=np.zeros(len(lifetimes)),
        incoming=np.zeros((0, 2, 0), np.float32),
    )


def counted_popularity(
    size: Ints,
    stations: int,
    tuning: Tuning,
    past: Sequence[Ints] | Ints,
    hazards: Callable[[slice], Hazards],
) -> tuple[PopularityEstimate, float]:
    """After the `past` stations and items. Also returns the mean size of the requests counted."""
    at_first = hazards(slice(0, 0))
    popularity = new_popularity(len(size), stations, tuning, at_first.lifetimes)
    popularity = popularity._replace(usable=at_first.first_usable.copy())
    memory = max(tuning.memory, *popularity.lifetimes, 0)
    first = partition_start(max(len(past[0]) - int(min(memory, 2**31) * _HALF_LIVES_COUNTED), 0))
    popularity.clock["now"] = first
    requested_bytes = 0.0
    for rows in partitions(first, len(past[0])):
        station, item = (np.array(column[rows], np.int64) for column in past)
        popularity = expecting(popularity, hazards(rows))
        count_all(popularity, item, station)
        requested_bytes += size[item].sum(dtype=float)
    return popularity, requested_bytes / max(len(past[0]) - first, 1)


def expecting(popularity: PopularityEstimate, hazards: Hazards) -> PopularityEstimate:
    """Ready to count the requests that these `hazards` come with."""
    popularity.clock["batch_start"] = popularity.clock["now"]
    return popularity._replace(incoming=hazards.amplitudes, incoming_usable=hazards.usable)


def with_forecast(
    popularity: PopularityEstimate, listed_before: Ints, outlook: Outlook, tuning: Tuning
) -> tuple[PopularityEstimate, Ints]:
    """Under `outlook` in place of the last forecast. Also returns the items that it lists."""
    listed = union(outlook.items, outlook.local.item).astype(np.int64)
    popularity.counts["listed_at"][listed_before] = 0
    popularity.counts["listed_at"][listed] = 1 + np.arange(len(listed))
    if len(popularity.correction) <= len(listed):
        rows = np.zeros((2 * len(listed), len(popularity.volume)))
        popularity = popularity._replace(correction=rows)
    popularity.correction[: len(listed) + 1] = 0
    typical = outlook.typical_requests.sum()
    coming = np.array(outlook.requests.T, np.float32, order="C")
    shares = np.array(outlook.steady.T / (typical or 1), np.float32, order="C")
    apply_forecast(popularity, np.array(outlook.items, np.int64), coming, shares, tuning.trust)
    popularity.clock["reuse_worth"] = tuning.stay + typical
    if len(outlook.local.item):
        local = outlook.local._replace(steady=outlook.local.steady / (typical or 1))
        apply_local(popularity, local, tuning.trust)
    return popularity, listed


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
        popularity.volume[other] *= 1 - step
    popularity.volume[station] += step
    hazard, request = popularity.hazard[item], clock["now"] - 1 - clock["batch_start"]
    if len(popularity.usable):
        popularity.usable[item] = popularity.incoming_usable[request]
    elsewhere = 1 - popularity.volume[station]
    per_volume = 1 / elsewhere if elsewhere > _LEAST_VOLUME else 0.0
    left, askers = popularity.left, counts["askers"]
    for k, lifetime in enumerate(popularity.lifetimes):
        left[k] = math.exp(-age / lifetime)
    while askers:
        for other in range(trailing_zeros(askers), len(popularity.volume), _BITS):
            popularity.local[item, other] *= fast_left
            for k in range(len(left)):
                hazard[other, k] *= left[k]
        askers &= askers - np.uint64(1)
    counts["askers"] |= np.uint64(1) << np.uint64(station % _BITS)
    popularity.local[item, station] += 1
    for k in range(len(left)):
        hazard[station, k] = popularity.incoming[request, 0, k]
        hazard[-1, k] = popularity.incoming[request, 1, k] * per_volume


@kernel
def count_all(popularity: PopularityEstimate, items: Ints, stations: Ints) -> None:
    for request in range(len(items)):
        count(popularity, items[request], stations[request])


@kernel
def apply_forecast(
    popularity: PopularityEstimate, items: Ints, coming: Floats, steady: Floats, trust: float
) -> None:
    """Take in `[item, station]`: requests in the coming slot, and shares in the long run."""
    for place, item in enumerate(items):
        share = slow_share_of(popularity, item)
        for station in range(len(popularity.volume)):
            forecast = coming[place, station], steady[place, station]
            _correct(popularity, item, station, share, forecast, trust)


@kernel
def apply_local(popularity: PopularityEstimate, local: LocalDemand, trust: float) -> None:
    """The same for the stations' own candidates."""
    for place, item in enumerate(local.item):
        forecast, share = (
            (local.requests[place], local.steady[place]),
            slow_share_of(popularity, item),
        )
        _correct(popularity, item, local.station[place], share, forecast, trust)


@helper
def slow_share_of(popularity: PopularityEstimate, item: int) -> float:
    clock, counts = popularity.clock[0], popularity.counts[item]
    left = math.exp((counts["counted_at"] - clock["now"]) * clock["slow_fading"])
    return counts["slow"] * left / clock["slow_total"]


@helper
def _correct(
    popularity: PopularityEstimate,
    item: int,
    station: int,
    share: float,
    forecast: tuple[float, float],
    trust: float,
) -> None:
    coming, steady = forecast
    later = popularity.clock[0]["slow_worth"] * (steady - share * popularity.volume[station])
    popularity.correction[popularity.counts[item]["listed_at"], station] = trust * (coming + later)


@helper
def usable_share(popularity: PopularityEstimate, item: int) -> float:
    return popularity.usable[item] if len(popularity.usable) else 1.0


@helper
def expect(popularity: PopularityEstimate, item: int, expected: Floats) -> None:
    """Write each station's expected requests for `item` into `expected`."""
    expect_at(popularity, item, 0, len(expected), expected)


@helper
def expect_at(
    popularity: PopularityEstimate, item: int, first: int, end: int, expected: Floats
) -> None:
    """The same for the stations from `first` up to `end` alone."""
    clock, counts = popularity.clock[0], popularity.counts[item]
    age = clock["now"] - counts["counted_at"]
    slow_share = math.exp(-age * clock["slow_fading"]) / clock["slow_total"]
    fast_share = math.exp(-age * clock["fast_fading"]) / clock["fast_total"]
    spread = counts["slow"] * slow_share * clock["slow_worth"]
    spread += counts["fast"] * fast_share * clock["fast_worth"]
    hazard, left, anywhere = popularity.hazard[item], popularity.left, 0.0
    for k, lifetime in enumerate(popularity.lifetimes):
        left[k] = math.exp(-age / lifetime) * clock["reuse_worth"]
        anywhere += hazard[-1, k] * left[k]
    correction, volume, reuse = (
        popularity.correction[counts["listed_at"]],
        popularity.volume,
        clock["reuse"],
    )
    for place in range(first, end):  # Most stations have never asked for the item.
        station = np.uint64(place)
        counted = max(spread * volume[station] + correction[station], 0.0)
        expected[station] = counted + reuse * (anywhere * volume[station] - counted)
    askers = counts["askers"]
    while askers:
        for asker in range(trailing_zeros(askers), end, _BITS):
            if asker < first:
                continue
            burst = popularity.local[item, asker] * fast_share * clock["local_worth"]
            counted, own = max(spread * volume[asker] + burst + correction[asker], 0.0), 0.0
            for k in range(len(left)):
                own += hazard[asker, k] * left[k]
            expected[asker] = counted + reuse * (max(own, anywhere * volume[asker]) - counted)
        askers &= askers - np.uint64(1)
    if len(popularity.usable):
        for place in range(first, end):
            expected[place] *= popularity.usable[item]


@kernel
def expect_all(popularity: PopularityEstimate, items: Ints, expected: Floats) -> None:
    """Write `expected[place, station]` for each of `items`."""
    for place in range(len(items)):
        expect(popularity, items[place], expected[place])
