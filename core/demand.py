"""Forecasts of demand: what a forecaster gives, and what schemes and strategies take."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cellcache.arrays import Floats, Ints, largest, locate, union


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


@dataclass(frozen=True, kw_only=True)
class Outlook(Demand):
    """Demand whose `items` are in rising order, and how it is expected to go on."""

    steady: Floats
    """`[station, candidate]`: requests in a typical slot, once today's users have gone."""
    unlisted: Floats
    """`[station]`: expected requests for items that are known but not among `items`."""
    steady_unlisted: Floats
    """The same in a typical slot."""
    memory: float
    """The half-life of popularity, in requests."""
    half_life: float
    """The same in slots."""

    @cached_property
    def typical_requests(self) -> Floats:
        """`[station]`: requests for all known items in a typical slot."""
        return self.steady.sum(axis=1) + self.steady_unlisted

    def of_stations(self, stations: Ints, share: float) -> Self:
        """For a part of the network that makes `share` of the requests."""
        return replace(
            self,
            requests=self.requests[stations],
            steady=self.steady[stations],
            unlisted=self.unlisted[stations],
            steady_unlisted=self.steady_unlisted[stations],
            memory=self.memory * share,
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
