"""Forecasts of demand: what a forecaster gives, and what schemes and strategies take."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, largest, locate, ranges, sums_by, union


@dataclass(frozen=True)
class Demand:
    """Expected requests in the coming slot. Items that are not listed expect none."""

    items: Ints
    """Codes of the candidate items, each once."""
    requests: Floats
    """`[station, candidate]`. Station 0 stands for the users of the macro station itself."""
    seconds: float
    """How long the slot is expected to last."""
    recent: Ints | None = None
    """`[2, request]`: the station and item code of each request since the last plan, if known."""

    def entries(self) -> tuple[Ints, Ints, Floats]:
        """The station, item and expected requests, wherever there are some."""
        station, column = np.nonzero(self.requests)
        return station, self.items[column], self.requests[station, column]

    def expected_items(self) -> Ints:
        """Those for which some station expects a request."""
        return self.items[self.requests.any(axis=0)]


class LocalDemand(NamedTuple):
    """Each station's own candidates: one entry per station and item, in that order."""

    station: Ints
    item: Ints
    requests: Floats
    steady: Floats

    @classmethod
    def none(cls) -> Self:
        return cls(np.arange(0), np.arange(0), np.zeros(0), np.zeros(0))

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        return cls(*map(np.concatenate, zip(cls.none(), *parts, strict=True)))

    def part(self, chosen: Bools | Ints) -> Self:
        station, item, requests, steady = self
        return type(self)(station[chosen], item[chosen], requests[chosen], steady[chosen])

    def of_stations(self, stations: Ints) -> Self:
        """For these stations alone, which are numbered anew."""
        starts, ends = (np.searchsorted(self.station, stations, side) for side in ("left", "right"))
        place = np.repeat(np.arange(len(stations)), ends - starts)
        return self.part(ranges(starts, ends - starts))._replace(station=place)

    def totals(self, stations: int) -> tuple[Floats, Floats]:
        """`requests` and `steady`, summed by station."""
        coming, steady = (sums_by(self.station, r, stations) for r in (self.requests, self.steady))
        return coming, steady


@dataclass(frozen=True, kw_only=True)
class Outlook(Demand):
    """Demand whose `items` are in rising order, and how it is expected to go on."""

    steady: Floats
    """`[station, candidate]`: requests in a typical slot, once today's users have gone."""
    unlisted: Floats
    """`[station]`: expected requests for known items that are neither in `items` nor `local`."""
    steady_unlisted: Floats
    """The same in a typical slot."""
    memory: float
    """The half-life of popularity, in requests."""
    half_life: float
    """The same in slots."""
    local: LocalDemand = field(default_factory=LocalDemand.none)
    """Items beyond `items` that are forecast for some stations only."""

    def entries(self) -> tuple[Ints, Ints, Floats]:
        (station, item, rate), own = super().entries(), self.local
        return (
            np.append(station, own.station),
            np.append(item, own.item),
            np.append(rate, own.requests),
        )

    def expected_items(self) -> Ints:
        return np.append(super().expected_items(), self.local.item)

    @cached_property
    def typical_requests(self) -> Floats:
        """`[station]`: requests for all known items in a typical slot."""
        local = self.local.totals(len(self.unlisted))[1]
        return self.steady.sum(axis=1) + local + self.steady_unlisted

    @property
    def coming_requests(self) -> Floats:
        """The same in the coming slot."""
        return self.requests.sum(axis=1) + self.local.totals(len(self.unlisted))[0] + self.unlisted

    def of_stations(self, stations: Ints, share: float) -> Self:
        """For a part of the network that makes `share` of the requests."""
        return replace(
            self,
            requests=self.requests[stations],
            steady=self.steady[stations],
            unlisted=self.unlisted[stations],
            steady_unlisted=self.steady_unlisted[stations],
            memory=self.memory * share,
            local=self.local.of_stations(stations),
        )

    def with_codes(self, codes: Ints) -> Self:
        """With `codes[item]` for each item."""
        order, own = np.argsort(codes[self.items]), self.local._replace(item=codes[self.local.item])
        requests = self.requests[:, order]
        return replace(
            self,
            items=codes[self.items][order],
            requests=requests,
            steady=requests if self.steady is self.requests else self.steady[:, order],
            local=own.part(np.lexsort((own.item, own.station))),
        )

    def leading(self, count: int, also: Ints | None = None) -> Self:
        """The `count` items with the largest share of some station's requests, and `also` these."""
        if len(self.items) <= count:
            return self
        claim = _shares(self.requests).max(axis=0)
        if self.steady is not self.requests:
            claim = np.maximum(claim, _shares(self.steady).max(axis=0))
        kept = largest(claim, count)
        if also is not None:
            places = locate(self.items, also)
            kept = union(kept, places[places >= 0])
        dropped = np.ones(len(self.items), self.requests.dtype)
        dropped[kept] = 0
        requests = self.requests[:, kept]
        return replace(
            self,
            items=self.items[kept],
            requests=requests,
            steady=requests if self.steady is self.requests else self.steady[:, kept],
            unlisted=self.unlisted + self.requests @ dropped,
            steady_unlisted=self.steady_unlisted + self.steady @ dropped,
        )


def _shares(requests: Floats) -> Floats:
    return requests / np.maximum(requests.sum(axis=1, keepdims=True), 1e-30)
