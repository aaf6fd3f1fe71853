"""A forecast with what a planner needs beyond the coming slot."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.demand import Demand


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


def largest(values: Floats, count: int) -> Ints:
    """Positions of the `count` largest values, in rising order. Ties go to the later position."""
    if len(values) <= count:
        return np.arange(len(values))
    if count == 0:
        return np.arange(0)
    threshold = np.partition(values, -count)[-count]
    chosen = values >= threshold
    surplus = np.count_nonzero(chosen) - count
    if surplus:
        chosen[np.flatnonzero(values == threshold)[:surplus]] = False
    return np.flatnonzero(chosen)


def locate(sorted_codes: Ints, codes: Ints) -> Ints:
    """The position of each of `codes` in `sorted_codes`, or -1."""
    if not len(sorted_codes):
        return np.full(len(codes), -1)
    place = np.minimum(np.searchsorted(sorted_codes, codes), len(sorted_codes) - 1)
    return np.where(sorted_codes[place] == codes, place, -1)


def union(*codes: Ints) -> Ints:
    """The distinct codes in rising order; on short arrays, much faster than `numpy.unique`."""
    merged = np.sort(np.concatenate(codes))
    distinct = np.ones(len(merged), dtype=bool)
    distinct[1:] = merged[1:] != merged[:-1]
    return merged[distinct]
