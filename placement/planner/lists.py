"""Admission lists for stock caches: the planner's choice for somewhat larger caches."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, pair_keys, split_keys
from cellcache.demand import Outlook
from cellcache.placement.contents import Contents
from cellcache.placement.network import MACRO, Network
from cellcache.placement.planner.planner import Planner, Pricing
from cellcache.placement.planner.popularity import Hazards, Tuning

_LARGEST = 2**61


class Lists:
    """Call `plan` before each slot, and `count` with its requests."""

    def __init__(
        self,
        network: Network,
        pricing: Pricing,
        tuning: Tuning,
        past: Sequence[Ints],
        hazards: Callable[[slice], Hazards] = lambda _: Hazards.none(),
        *,
        length: float,
        change_price: float,
    ) -> None:
        """The planner gets `length` times the room, and pays `change_price` for a new item."""
        self._network, self._pricing = network, pricing
        longer = np.minimum(network.capacity * length, _LARGEST).astype(np.int64)
        self._planner = Planner(
            replace(network, capacity=longer),
            Pricing(pricing.objective, change_price, pricing.cache_price),
            replace(tuning, caution=None),
            past,
            hazards,
        )
        self.listed: Bools = np.zeros((len(network.size), network.stations), bool)
        """`[item, station]`."""

    def resume(self, listed: Contents) -> None:
        self._planner.resume(listed)
        self.listed[:] = self._planner.holds

    def count(self, stations: Ints, items: Ints, hazards: Hazards | None = None) -> None:
        self._planner.follow(stations, items, hazards)

    def plan(self, outlook: Outlook) -> Contents:
        """Renew the lists. Returns what has left them."""
        self._planner.plan(outlook)
        _, station, item, _ = self._planner.take_journal().T
        was_listed = self.listed[item, station]
        self.listed[item, station] = self._planner.holds[item, station]
        left = was_listed & ~self.listed[item, station]
        keys = np.unique(pair_keys(station[left], item[left]))
        return Contents.of_copies(*split_keys(keys))

    def worth_filling(self) -> Contents:
        """The best listed copies that fit, where a fill costs less than waiting for a request."""
        ranked, size = self._planner.ranking(), self._network.size
        taken = np.cumsum(size[ranked.item])
        taken -= (taken - size[ranked.item])[np.searchsorted(ranked.station, ranked.station)]
        ranked = ranked.part(taken <= self._network.capacity[ranked.station])
        return ranked.part(self._misses_by_waiting(ranked) > self._pricing.price)

    def _misses_by_waiting(self, copies: Contents) -> Floats:
        """The expected misses until a request passes the cache, which then stores the item."""
        expected = self._planner.expected(copies.item)
        everywhere, own = expected.sum(axis=1), expected[np.arange(len(expected)), copies.station]
        passing = np.where(copies.station == MACRO, everywhere, own)
        served = everywhere - expected[:, MACRO] if self._network.cooperate else passing
        passing = np.maximum(passing, 1e-12)
        return np.maximum(served / passing, 1) * -np.expm1(-passing)
