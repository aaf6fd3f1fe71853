"""How much a copy of each item is worth, against one that never goes stale.

A request that finds its copy fresh saves a whole miss. One that finds it stale saves only the
transfer, and only if the item has not changed. An item's *usable share* is the mean of that over
its latest requests, for a copy that is always held. It rests on earlier requests alone.
"""

import math
from dataclasses import replace
from typing import Self, TypeVar

import numpy as np

from cellcache.arrays import Floats, Ints, pair_keys
from cellcache.columns import grown, partitions
from cellcache.compiled import kernel
from cellcache.datasets.expiry.items import Source
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand, Outlook
from cellcache.evaluation.replay.server import is_storable
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.key_index import KeyIndex
from cellcache.placement.network import MACRO, ORIGIN
from cellcache.placement.planner.costs import new_prices
from cellcache.placement.planner.popularity import Hazards

_Demand = TypeVar("_Demand", bound=Demand)
_REQUESTS_AVERAGED = 16
"""Enough to tell a share to about a tenth."""


class UsableShares:
    def __init__(self, scenario: Scenario, past: Trace) -> None:
        network, expiry = scenario.network, past.catalog.expiry
        assert expiry is not None and network.server is not None
        self._server, self._size = network.server, network.size
        self._is_shared = bool(network.cooperate or network.capacity[MACRO])
        prices = new_prices(network, scenario.settings.objective)
        self._per_byte, self._per_miss = prices.per_byte[:, ORIGIN], prices.per_miss
        # Once the log has ended, all that it shows is in the past.
        self._settled_rows = len(past) if len(past) == len(scenario.trace) else 0
        is_known = (expiry.source <= Source.RULES) | bool(self._settled_rows)
        self._initial: Floats = np.ones(len(network.size), np.float32)
        """By item, before its first request."""
        self._initial[is_known & ~is_storable(self._server, expiry.lifetime)] = 0
        self.by_item: Floats = self._initial.copy()
        self.is_storable = self._initial > 0
        self._by_request: Floats = np.zeros(0, np.float32)
        self._samples = np.zeros(len(network.size), np.int32)
        self._copies, self._validated = KeyIndex(), np.zeros(1)
        self._rows = 0
        self.follow(past)

    @classmethod
    def of(cls, scenario: Scenario, past: Trace) -> Self | None:
        """None if nothing expires."""
        return None if past.catalog.expiry is None else cls(scenario, past)

    def added_to(self, hazards: Hazards, rows: slice) -> Hazards:
        """Those of `rows`, with each item's share once its request has been seen."""
        return hazards._replace(usable=self._by_request[rows], first_usable=self._initial)

    def follow(self, past: Trace) -> None:
        """Take in the requests by which `past` extends those seen so far."""
        self._by_request = grown(self._by_request, len(past))
        for rows in partitions(self._rows, len(past)):
            item, station = np.array(past.item[rows], np.int64), past.station[rows]
            lifetime, rate = self._known(past, rows)
            lifetime[~is_storable(self._server, lifetime)] = -1
            self.is_storable[item] = lifetime >= 0  # Of several, the last is written last.
            transfer = self._size[item] * self._per_byte[station]
            saved = transfer / np.maximum(transfer + self._per_miss, 1e-300)
            if not self._server.revalidates:
                saved[:] = 0
            known = self._copies.entries
            copy = self._copies.enter(item if self._is_shared else pair_keys(station, item))
            self._validated = grown(self._validated, self._copies.entries)
            self._validated[known : self._copies.entries] = -np.inf
            requests = (np.array(past.time[rows]), item, copy, lifetime, rate, saved)
            _average(
                *requests, self._validated, self._samples, self.by_item, self._by_request[rows]
            )
        self._rows = len(past)

    def _known(self, past: Trace, rows: slice) -> tuple[Floats, Floats]:
        expiry, item = past.catalog.expiry, past.item[rows]
        if expiry is not None and rows.stop <= self._settled_rows:
            return expiry.lifetime[item], expiry.change_rate[item]
        assert past.known_lifetime is not None and past.known_change_rate is not None
        return past.known_lifetime[rows].astype(float), past.known_change_rate[rows].astype(float)

    def discounted(self, demand: _Demand) -> _Demand:
        """With only the requests that a copy would serve."""
        share = self.by_item[demand.items]
        demand = replace(demand, requests=demand.requests * share)
        if not isinstance(demand, Outlook):
            return demand
        local, own = demand.local, self.by_item[demand.local.item]
        local = local._replace(requests=local.requests * own, steady=local.steady * own)
        return replace(demand, steady=demand.steady * share, local=local)


@kernel
def _average(
    time: Floats,
    items: Ints,
    copies: Ints,
    lifetime: Floats,
    change_rate: Floats,
    saved_by_revalidating: Floats,
    validated: Floats,
    samples: Ints,
    by_item: Floats,
    by_request: Floats,
) -> None:
    for row, item in enumerate(items):
        age, share = time[row] - validated[copies[row]], 1.0
        if lifetime[row] <= 0 or age > lifetime[row] or math.isinf(age):
            validated[copies[row]] = time[row]
            share = saved_by_revalidating[row] * math.exp(-change_rate[row] * age)
        if lifetime[row] < 0:
            by_item[item], samples[item] = 0, 0
        elif not math.isinf(age):
            samples[item] = min(samples[item] + 1, _REQUESTS_AVERAGED)
            by_item[item] += (share - by_item[item]) / samples[item]
        by_request[row] = by_item[item]
