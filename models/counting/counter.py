"""The forecaster that only counts, and its tuning. The other forecasters build on it."""

from itertools import pairwise

import numpy as np

from cellcache.arrays import Floats, Ints, union
from cellcache.columns import partitions
from cellcache.datasets.regions import has_many_cells
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.models.counting.counts import (
    HALF_LIVES,
    DecayedCounts,
    Popularity,
    TopKeys,
    Volume,
    slot_seconds,
)
from cellcache.models.forecaster import STATE, Forecaster, Weights, part_of, prefixed
from cellcache.models.settings import ModelSettings
from cellcache.sparse_demand import CellDemand, SparseOutlook

_CACHE_SHARES = np.array([0.005, 0.01, 0.02, 0.035, 0.05, 0.1])
_SHRINKAGES = 4.0 ** np.arange(16, -1, -1)
_MOST_SLOTS = 400
_MOST_RANKED = 10_000_000
"""Items times slots, per half-life tried."""
_VOLUME_SLOTS = 1000
_VOLUME_STATIONS = 256
"""A sample of so many stations settles the weights of six moving averages."""
_RATES_AT_ONCE = 2_000_000
_OWN_ENTRIES_PER_REQUEST = 50
_FEWEST_OWN_ENTRIES = 50
"""In a sparse forecast the cells share the first, and each gets at least the second."""


class Counter(Forecaster):
    """Each station's request rate, spread over the items by their decayed counts."""

    local = True
    """Whether a station's own counts matter, or only the network's."""
    has_sparse_form = True
    """Whether `predict_sparse` agrees with `predict`. A subclass does not inherit it."""

    def __init__(self, past: Trace, settings: ModelSettings, weights: Weights) -> None:
        super().__init__(past, settings, weights)
        even_mix = np.full(len(HALF_LIVES), 1 / len(HALF_LIVES))
        self._volume_mix = weights.get("counts.volume_mix", even_mix)
        self._shrinkage = float(weights.get("counts.shrinkage", 1000.0))
        self.volume = Volume(len(past.stations), has_many_cells(past))
        self.volume.restore(part_of(f"{STATE}.volume", weights))
        self.volume.observe(past)
        half_life = float(weights.get("counts.half_life", 8192.0))
        self._recount(half_life, part_of(f"{STATE}.popularity", weights))

    def _recount(self, half_life: float, stored: Weights | None = None) -> None:
        self.popularity = Popularity(self.past.head(0), half_life, self.local)
        self.popularity.restore(stored or {})
        self.popularity.observe(self.past)
        self._leaders = TopKeys(self.popularity.network)
        self._leaders.update(np.arange(0), self.past.catalog.known_before(len(self.past)))

    def observe(self, past: Trace) -> None:
        first = len(self.past)
        super().observe(past)
        self.volume.observe(past)
        self.popularity.observe(past)
        self._leaders.update(past.item[first:], past.catalog.known_before(len(past)))

    def tune(self, since: int) -> dict[str, float]:
        half_life = best_half_life(self.past, since)
        self._volume_mix = best_volume_mix(self.past, since)
        self._recount(half_life)
        if not self.local:
            return {"half_life_requests": half_life}
        self._shrinkage = best_shrinkage(self.past, since, half_life)
        return {"half_life_requests": half_life, "shrinkage_requests": self._shrinkage}

    def weights(self) -> Weights:
        return {
            "counts.half_life": np.array(self.popularity.network.half_life),
            "counts.shrinkage": np.array(self._shrinkage),
            "counts.volume_mix": self._volume_mix,
        }

    def state(self) -> Weights:
        volume, popularity = self.volume.counts(), self.popularity.counts()
        return prefixed("volume", volume) | prefixed("popularity", popularity)

    def predict(self) -> Outlook:
        items = self.popular_items(self.candidates)
        return self.spread(items, self.shares(items))

    @property
    def is_sparse(self) -> bool:
        return vars(type(self)).get("has_sparse_form", False) and has_many_cells(self.past)

    def predict_sparse(self) -> Outlook:
        """The cells that have had a request in the last slot go by their own counts."""
        if not self.is_sparse:
            return self.predict()
        items = self.popular_items(self.candidates)
        outlook = self.without_own_counts(items)
        stations = union(self.past.station[self.past.last_slot_start :])
        if not (self.local and len(stations)):
            return outlook
        batches = np.array_split(stations, len(stations) * len(items) // _RATES_AT_ONCE + 1)
        rows = ((batch, self.of_cells(batch, items)) for batch in batches)
        return outlook.with_rows(rows, self.most_own_entries(len(stations)))

    def without_own_counts(self, items: Ints) -> SparseOutlook:
        """The outlook in which every cell asks as the network does."""
        rates = self.station_rates()
        network = self._outlook(
            items, self.popularity.shares(items)[None], rates.sum(keepdims=True)
        )
        return SparseOutlook.of(network, CellDemand.plain(np.array([rates, rates])))

    def of_cells(self, stations: Ints, items: Ints) -> Outlook:
        """With a row for each of these `stations` alone."""
        shares = self.popularity.local_shares(items, self._shrinkage, stations)
        return self._outlook(items, shares, self.station_rates()[stations])

    def most_own_entries(self, cells: int) -> int:
        """For each of so many `cells` of a sparse forecast."""
        entries = max(self.volume.typical * _OWN_ENTRIES_PER_REQUEST, 8 * self.candidates)
        return min(max(int(entries / max(cells, 1)), _FEWEST_OWN_ENTRIES), self.candidates)

    @property
    def candidates(self) -> int:
        return self.volume.candidates(self.settings.forecast.candidates)

    def popular_items(self, count: int) -> Ints:
        return self._leaders.top(count)

    def station_rates(self) -> Floats:
        """Each station's expected requests for known items."""
        return self._volume_mix @ self.volume.rates()

    def shares(self, items: Ints) -> Floats:
        """`[station, item]`."""
        if self.local:
            return self.popularity.local_shares(items, self._shrinkage)
        return np.tile(self.popularity.shares(items), (len(self.past.stations), 1))

    def spread(self, items: Ints, shares: Floats) -> Outlook:
        """The outlook in which `items` take these shares of each station's requests."""
        return self._outlook(items, shares, self.station_rates())

    def _outlook(self, items: Ints, shares: Floats, rates: Floats) -> Outlook:
        requests = shares * rates[:, None]
        unlisted = np.maximum(rates - requests.sum(axis=1), 0)
        memory = self.popularity.network.half_life
        return Outlook(
            items=items,
            requests=requests,
            seconds=slot_seconds(self.past),
            steady=requests,
            unlisted=unlisted,
            steady_unlisted=unlisted,
            memory=memory,
            half_life=memory / self.volume.typical,
        )


class GlobalCounter(Counter):
    """The network's decayed counts: every cell gets the same ranking."""

    local = False
    has_sparse_form = True


def _trial_slots(past: Trace, since: int) -> list[tuple[int, int]]:
    """First and end rows of slots from `since` on, drawn evenly over the requests."""
    bounds = past.slot_bounds[past.slot_bounds >= max(since, 1)]
    chosen: Ints = np.arange(max(len(bounds) - 1, 0))
    most = min(max(_MOST_RANKED // max(past.catalog.known_before(len(past)), 1), 4), _MOST_SLOTS)
    if len(chosen) > most:
        rows = np.linspace(bounds[0], len(past) - 1, most)
        chosen = np.unique(np.searchsorted(bounds, rows, side="right") - 1)
    return [(int(bounds[k]), int(bounds[k + 1])) for k in chosen]


def best_half_life(past: Trace, since: int) -> float:
    """The half-life in requests with the most hits, over caches of 0.5% to 10% of the items."""
    slots = _trial_slots(past, since)
    longest = max(len(past), 64).bit_length()
    # From long to short, so that a tie goes to the longer memory.
    half_lives = [2.0**power for power in range(longest, max(longest - 13, 4), -1)]
    hits = np.array([_hits(past, slots, half_life) for half_life in half_lives])
    # Neighbours vote too: the curve is flat near its top, where noise would decide.
    padded = np.pad(hits, 1, mode="edge")
    return half_lives[int(np.argmax(4 * hits + padded[2:] + padded[:-2]))]


def _hits(past: Trace, slots: list[tuple[int, int]], half_life: float) -> int:
    counts = DecayedCounts(len(past.catalog), half_life)
    counted = hits = 0
    for first, end in slots:
        for rows in partitions(counted, first):
            counts.add(past.item[rows], np.arange(rows.start, rows.stop), rows.stop)
        counted = first
        known = past.catalog.known_before(first)
        ranked = np.sort(counts.unscaled[:known].astype(np.float32))
        best_left_out = ranked[
            np.maximum(known - 1 - np.ceil(known * _CACHE_SHARES), 0).astype(int)
        ]
        asked = counts.unscaled[past.item[first:end]].astype(np.float32)
        hits += int(np.count_nonzero(asked[:, None] > best_left_out))
    return hits


def best_shrinkage(past: Trace, since: int, half_life: float) -> float:
    """The weight of the network's shares, in requests, under which the slots were likeliest."""
    popularity = Popularity(past.head(0), half_life, local=True)
    likelihood = np.zeros(len(_SHRINKAGES))
    for first, end in _trial_slots(past, since):
        popularity.observe(past.head(first))
        rows = np.arange(first, end, 1 + (end - first) // 20_000)
        rows = rows[past.item[rows] < past.catalog.known_before(first)]
        item, station = past.item[rows], past.station[rows]
        own = popularity.counts_at(station, item)
        counts = own[:, None] + popularity.shares(item)[:, None] * _SHRINKAGES
        totals = popularity.local_totals[station, None] + _SHRINKAGES
        likelihood += np.log(counts / totals).sum(axis=0)
    return float(_SHRINKAGES[np.argmax(likelihood)])


def best_volume_mix(past: Trace, since: int) -> Floats:
    """Weights of the moving averages of `Volume` under which the stations' loads were likeliest."""
    bounds = past.slot_bounds[past.slot_bounds >= max(since, 1)][-_VOLUME_SLOTS:]
    stations = len(past.stations)
    volume = Volume(stations, has_many_cells(past))
    mix = np.full(len(HALF_LIVES), 1 / len(HALF_LIVES))
    if len(bounds) < 2:
        return mix
    averages, loads = [], []
    sampled = slice(None, None, stations // _VOLUME_STATIONS + 1)
    for first, end in pairwise(bounds):
        volume.observe(past.head(first))
        averages.append(volume.rates().T[sampled].copy())
        known = past.item[first:end] < past.catalog.known_before(first)
        loads.append(
            np.bincount(past.station[first:end][known], minlength=stations)[sampled].copy()
        )
    average, load = np.concatenate(averages) + 1e-9, np.concatenate(loads)
    for _ in range(100):  # Expectation-maximisation for a sum of Poisson rates.
        mix = mix * ((load / (average @ mix)) @ average) / average.sum(axis=0) + 1e-6
        mix /= mix.sum()
    return mix
