"""Blends the regressors' forecasts with decayed counts, by weights that the likelihood picks."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, locate, pair_keys
from cellcache.datasets.trace import Trace
from cellcache.demand import LocalDemand, Outlook
from cellcache.models.counting.counts import Popularity
from cellcache.models.learning.regressors import Prediction
from cellcache.models.mixture import Likelihood, mixed

_MOST_HABITUAL = 0.9
"""The share of a cell's requests that its people's own candidates may take."""


class Trust(NamedTuple):
    """The regressors' weight in a pool's shares, in the cells' loads, and in people's habits."""

    shares: float = 0.9
    loads: float = 0.9
    habits: float = 0.75


@dataclass(frozen=True)
class Ensemble:
    """Two forecasts for one pool of items."""

    pool: Ints
    learned: Prediction
    counted: Prediction

    def blended(self, trust: Trust) -> Prediction:
        learned, counted = self.learned, self.counted
        return Prediction(
            mixed(trust.shares, learned.shares, counted.shares),
            mixed(trust.shares, learned.steady_shares, counted.steady_shares),
            mixed(trust.loads, learned.loads, counted.loads),
        )


class Habits:
    """People's own candidates, which take their part of a cell's demand from the shared ones."""

    def __init__(self, shared: Outlook, own: LocalDemand, popularity: Popularity) -> None:
        self._shared, self._popularity = shared, popularity
        totals = shared.coming_requests, shared.typical_requests
        sums = np.array(own.totals(len(shared.unlisted))) + 1e-30
        self._parts = np.minimum(sums / (np.array(totals) + 1e-30), _MOST_HABITUAL)
        """`[coming or steady, station]`."""
        coming, steady = np.array(own[2:]) * (self._parts * totals / sums)[:, own.station]
        self._own = LocalDemand(own.station, own.item, coming, steady)
        self._beyond = max(1 - float(popularity.shares(shared.items).sum()), 1e-9)

    def _tail_shares(self, items: Ints) -> Floats:
        return np.minimum(self._popularity.shares(items) / self._beyond, 1)

    def blended(self, trust: float, candidates: int) -> Outlook:
        """Each station keeps those of its own that are among its best `candidates`."""
        shared, own = self._shared, self._own
        if not (trust and len(own.item)):
            return shared
        left = 1 - trust * self._parts
        listed = np.array([shared.requests, shared.steady]) * left[:, :, None]
        unlisted = np.array([shared.unlisted, shared.steady_unlisted]) * left
        place, rates = locate(shared.items, own.item), trust * np.array(own[2:])
        inside = place >= 0
        listed[:, own.station[inside], place[inside]] += rates[:, inside]

        own, rates = own.part(~inside), rates[:, ~inside]
        tail = unlisted[:, own.station] * self._tail_shares(own.item)
        local = LocalDemand(own.station, own.item, *(rates + tail))
        local = local.part(_is_leading(local, listed.sum(axis=0), candidates))
        unlisted += own._replace(requests=rates[0], steady=rates[1]).totals(len(left[0]))
        unlisted = np.maximum(unlisted - local.totals(len(left[0])), 0)
        return replace(
            shared,
            requests=listed[0],
            steady=listed[1],
            unlisted=unlisted[0],
            steady_unlisted=unlisted[1],
            local=local,
        )

    def rates(self, station: Ints, item: Ints) -> tuple[Floats, Floats]:
        """For these requests: with full trust in the habits, and with none."""
        shared, own = self._shared, self._own
        place = locate(shared.items, item)
        without = shared.unlisted[station] * self._tail_shares(item)
        without[place >= 0] = shared.requests[station[place >= 0], place[place >= 0]]
        place = locate(pair_keys(own.station, own.item), pair_keys(station, item))
        return without * (1 - self._parts[0, station]) + np.append(own.requests, 0)[place], without


def _is_leading(local: LocalDemand, listed: Floats, count: int) -> Bools:
    rates, least = local.requests + local.steady, np.zeros(len(listed))
    bounds = np.searchsorted(local.station, np.arange(len(listed) + 1))
    for station in np.unique(local.station).tolist():
        rivals = np.append(listed[station], rates[bounds[station] : bounds[station + 1]])
        least[station] = np.partition(rivals, -count)[-count] if len(rivals) > count else 0
    return rates > least[local.station]


class TrustSelector:
    def __init__(self) -> None:
        self._shares, self._loads, self._habits = Likelihood(), Likelihood(), Likelihood()

    def add(self, ensemble: Ensemble, habits: Habits, later: Trace, first: int) -> None:
        """Judge by the slot that starts at row `first` and ends `later`."""
        learned, counted = ensemble.learned, ensemble.counted
        known = later.item[first:] < later.catalog.known_before(first)
        item, station = later.item[first:][known], later.station[first:][known]
        place = locate(ensemble.pool, item)
        asked = station[place >= 0], place[place >= 0]
        self._shares.add_choices(learned.shares[asked], counted.shares[asked])
        observed = np.bincount(2 * station + (place < 0), minlength=learned.loads.size)
        self._loads.add_counts(learned.loads.ravel(), counted.loads.ravel(), observed)
        self._habits.add_choices(*habits.rates(station, item))

    def best(self, otherwise: Trust) -> Trust:
        """Where there is no evidence yet, the weight is that of `otherwise`."""
        evidence = self._shares, self._loads, self._habits
        return Trust(*map(Likelihood.best, evidence, otherwise))
