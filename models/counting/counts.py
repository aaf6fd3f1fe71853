"""Exponentially decayed counts, and the popularity and request rates that follow from them."""

from dataclasses import replace

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, largest, pair_keys, sums_by, union
from cellcache.columns import grown, partitions
from cellcache.datasets.regions import has_many_cells
from cellcache.datasets.trace import Trace
from cellcache.demand import LocalDemand, Outlook
from cellcache.key_index import KeyIndex
from cellcache.models.counting.stored import Stored

_EPOCH_HALF_LIVES = 64

_UNIFORM_REQUESTS = 1.0

HALF_LIVES = (0.25, 1.0, 4.0, 16.0, 64.0, 256.0)
"""In slots that have requests."""
_TIMED_SLOTS = 16
_BUSY_SLOT_FACTOR = 20
_EVEN_SHARE = 0.2
"""It is set by hand. Without it a cell whose people have yet to appear would be left empty."""


class DecayedCounts(Stored):
    """Per key, the sum over its events of `2 ** -(age / half_life)`.

    Old events are not faded: new ones weigh more. Every 64 half-lives all is scaled down by a
    power of two, which is exact, so the counts do not depend on how events were batched.
    """

    STORED, SETTINGS = ("unscaled", "scale", "_unscaled_total", "_epoch"), ("half_life",)

    def __init__(self, keys: int, half_life: float, dtype: type = np.float64) -> None:
        self.half_life = half_life
        self.unscaled: Floats = np.zeros(keys, dtype)
        """Proportional to the counts."""
        self.scale = 1.0
        self._unscaled_total = 0.0
        self._epoch = 0

    def add(self, keys: Ints, clock: Ints, now: int) -> None:
        """Count an event for each key, at its time on the `clock`. `now` never falls."""
        elapsed = now / self.half_life
        epoch = int(elapsed // _EPOCH_HALF_LIVES)
        if epoch > self._epoch:
            shrink = 2.0 ** (_EPOCH_HALF_LIVES * (self._epoch - epoch))
            self.unscaled *= shrink
            self._unscaled_total *= shrink
            self._epoch = epoch
        origin = epoch * _EPOCH_HALF_LIVES
        weights = np.exp2(clock / self.half_life - origin)
        np.add.at(self.unscaled, keys, weights.astype(self.unscaled.dtype, copy=False))
        self._unscaled_total += float(weights.sum())
        self.scale = 2.0 ** (origin - elapsed)

    def __getitem__(self, keys: Ints | slice) -> Floats:
        return self.unscaled[keys] * self.scale

    @property
    def total(self) -> float:
        return self._unscaled_total * self.scale


class TopKeys(Stored):
    """The keys with the highest counts. Fading keeps the order, so only events can change them."""

    STORED = ("_known",)

    def __init__(self, counts: DecayedCounts) -> None:
        self._counts = counts
        self._keys: Ints = np.arange(0)
        self._size = 0
        self._known = 0

    def update(self, counted: Ints, known: int) -> None:
        """The keys `counted` have had events, and those below `known` may lead."""
        if self._size:
            contenders = union(self._keys, counted, np.arange(self._known, known))
            self._keys = contenders[largest(self._counts.unscaled[contenders], self._size)]
        self._known = known

    def top(self, count: int) -> Ints:
        if count > self._size:
            self._size = count
            self._keys = largest(self._counts.unscaled[: self._known], count)
        return self._keys[largest(self._counts.unscaled[self._keys], count)]


class PairCounts(Stored):
    """Decayed counts by station and item, for the pairs that have had a request."""

    STORED = ("decayed", "keys")

    def __init__(self, half_life: float) -> None:
        self.decayed = DecayedCounts(1, half_life, np.float32)
        self._index = KeyIndex()

    @property
    def keys(self) -> Ints:
        return self._index.keys[1 : self._index.entries]

    @keys.setter
    def keys(self, keys: Ints) -> None:
        self._index = KeyIndex()
        self._index.enter(keys)

    def add(self, station: Ints, item: Ints, clock: Ints, now: int) -> None:
        entry = self._index.enter(pair_keys(station, item))
        self.decayed.unscaled = grown(self.decayed.unscaled, self._index.entries)
        self.decayed.add(entry, clock, now)

    def at(self, station: Ints, item: Ints) -> Floats:
        keys = pair_keys(station, item)
        return self.decayed[self._index.find(keys.ravel())].reshape(keys.shape)


class Popularity(Stored):
    """Counts of one half-life, in requests: for the network and, if `local`, per station."""

    STORED = ("network", "_local", "_station_totals", "_rows", "_known")

    def __init__(self, past: Trace, half_life: float, local: bool) -> None:
        items, self._stations = len(past.catalog), len(past.stations)
        self.network = DecayedCounts(items, half_life)
        self._is_local = local
        self._local: DecayedCounts | PairCounts
        if local and has_many_cells(past):
            self._local = PairCounts(half_life)
        else:
            self._local = DecayedCounts(items * self._stations * local, half_life, np.float32)
        self._station_totals = DecayedCounts(self._stations, half_life)
        self._rows = 0
        self.observe(past)

    def observe(self, past: Trace) -> None:
        first, self._rows = self._rows, len(past)
        self._known = past.catalog.known_before(self._rows)
        for rows in partitions(first, len(past)):
            item = past.item[rows]
            station = past.station[rows]
            clock = np.arange(rows.start, rows.stop)
            self.network.add(item, clock, rows.stop)
            if not self._is_local:
                continue
            self._station_totals.add(station, clock, rows.stop)
            if isinstance(self._local, PairCounts):
                self._local.add(station, item, clock, rows.stop)
            else:
                self._local.add(item.astype(np.int64) * self._stations + station, clock, rows.stop)

    def shares(self, items: Ints | slice) -> Floats:
        """The network's shares. They sum to 1 over the known items, and none is 0."""
        prior = _UNIFORM_REQUESTS / max(self._known, 1)
        return (self.network[items] + prior) / (self.network.total + _UNIFORM_REQUESTS)

    def counts_at(self, station: Ints, item: Ints) -> Floats:
        """Of each pair. The two arrays are broadcast against each other."""
        if isinstance(self._local, PairCounts):
            return self._local.at(station, item)
        return self._local.unscaled.reshape(-1, self._stations)[item, station] * self._local.scale

    def local_counts(self, items: Ints, stations: Ints | None = None) -> Floats:
        """`[station, item]`, by default for all stations."""
        if stations is None and isinstance(self._local, DecayedCounts):
            by_item = self._local.unscaled.reshape(-1, self._stations)
            return by_item.take(items, axis=0).T * self._local.scale
        stations = np.arange(self._stations) if stations is None else stations
        return self.counts_at(stations[:, None], items)

    @property
    def local_totals(self) -> Floats:
        return self._station_totals[:]

    def local_shares(self, items: Ints, shrinkage: float, stations: Ints | None = None) -> Floats:
        """`[station, item]`, as if each station had `shrinkage` more, typical requests."""
        counts = self.local_counts(items, stations) + shrinkage * self.shares(items)
        totals = self._station_totals[slice(None) if stations is None else stations]
        return counts / (totals[:, None] + shrinkage)


class Volume(Stored):
    """Moving averages of the requests per slot for items that were known when the slot began."""

    STORED = ("_counts", "rows", "slots", "slot_start")

    def __init__(self, stations: int, are_many: bool = False) -> None:
        """Where cells `are_many`, each has some of the others' rate, as it has shown so little."""
        self._even_share = _EVEN_SHARE if are_many else 0.0
        self._counts = [DecayedCounts(stations, half_life) for half_life in HALF_LIVES]
        self.rows = 0
        self.slots = 0
        self.slot_start = 0

    def observe(self, past: Trace) -> None:
        for longer in past.growing(self.rows):
            self.number_slots(longer)

    def number_slots(self, past: Trace) -> Ints:
        """Take in the new rows at once, and return the number of the slot of each, from 1."""
        first, self.rows = self.rows, len(past)
        slot = past.slot[first:]
        if not len(slot):
            return np.arange(0)
        opens = np.ones(len(slot), dtype=bool)
        opens[0] = first == 0 or slot[0] != past.slot[first - 1]
        opens[1:] = slot[1:] != slot[:-1]
        starts = np.concatenate([[self.slot_start], first + np.flatnonzero(opens)])
        opened = np.cumsum(opens)
        foreseeable = past.catalog.known_from[past.item[first:]] <= starts[opened]
        ordinal = self.slots + opened
        self.slots, self.slot_start = int(ordinal[-1]), int(starts[-1])
        stations, clock = past.station[first:][foreseeable], ordinal[foreseeable]
        for counts in self._counts:
            counts.add(stations, clock, now=self.slots)
        return ordinal

    def rates(self) -> Floats:
        """`[half-life, station]`."""
        fading = np.exp2(-1 / np.array(HALF_LIVES))
        slots = (1 - fading ** max(self.slots, 1)) / (1 - fading)
        rates = np.array([counts[:] for counts in self._counts]) / slots[:, None]
        if self._even_share:
            cells = rates[:, 1:]
            cells += self._even_share * (cells.mean(axis=1, keepdims=True) - cells)
        return rates

    def usual_rates(self) -> Floats:
        """Per station, in the long run."""
        return self.rates()[-2:].mean(axis=0)

    @property
    def typical(self) -> float:
        """Requests in a slot, over the whole network."""
        return max(self.rows / max(self.slots, 1), 1.0)

    def candidates(self, least: int) -> int:
        """How many items to list: busy slots pay for more."""
        return int(min(max(self.typical, least), least * _BUSY_SLOT_FACTOR))


def slot_seconds(past: Trace) -> float:
    """The length of the next slot: estimated from the latest ones where slots count requests."""
    if past.slots.requests is None:
        return float(past.slots.seconds or 1.0)
    times = past.time[-(_TIMED_SLOTS * past.slots.requests + 1) :]
    if len(times) < 2:
        return 1.0
    # Many logs count whole seconds.
    return max(float(times[-1] - times[0]), 1.0) * past.slots.requests / (len(times) - 1)


class Tail:
    """Spreads an outlook's unlisted requests by the network's decayed counts."""

    def __init__(self, cover_bytes: int) -> None:
        self._cover_bytes = cover_bytes
        self._popularity: Popularity | None = None
        self._rows = 0

    def extend(self, outlook: Outlook, past: Trace) -> Outlook:
        """`outlook` with the leading `cover_bytes` of items, by count and by count per byte.

        Unless that is 0, the stations' own candidates become `items` too.
        """
        known = past.catalog.known_before(len(past))
        if self._cover_bytes <= 0 or len(outlook.items) >= known:
            return outlook
        size = past.catalog.size[:known]
        equal_sizes = size.min() == size.max()
        is_covered = equal_sizes and len(outlook.items) * int(size[0]) >= self._cover_bytes
        if is_covered and not len(outlook.local.item):
            return outlook
        shares = self._shares(past, outlook.memory, known)
        wanted = np.zeros(known, bool) if is_covered else self._leading(shares, size)
        if not equal_sizes:
            wanted |= self._leading(shares / np.maximum(size, 1), size)
        wanted[outlook.items] = wanted[outlook.local.item] = True
        shares[outlook.items] = 0
        items = np.flatnonzero(wanted)
        return _merged(outlook, items, shares[items] / shares.sum())

    def _shares(self, past: Trace, half_life: float, known: int) -> Floats:
        counted = self._popularity
        if counted is None or counted.network.half_life != half_life or self._rows > len(past):
            counted = self._popularity = Popularity(past, half_life, local=False)
        counted.observe(past)
        self._rows = len(past)
        return counted.shares(slice(known))

    def _leading(self, score: Floats, size: Ints) -> Bools:
        # The top bits of a positive float rise with it: a histogram of them saves a sort.
        band = score.astype(np.float32).view(np.int32) >> 18
        band = band.max() - band
        covered = np.cumsum(np.bincount(band, weights=size))
        return band <= np.searchsorted(covered, self._cover_bytes)


def _merged(outlook: Outlook, items: Ints, tail_shares: Floats) -> Outlook:
    local = outlook.local
    listed, own = np.searchsorted(items, outlook.items), np.searchsorted(items, local.item)
    # A station's unlisted requests go to the items that are not its own candidates.
    taken = sums_by(local.station, tail_shares[own], len(outlook.unlisted))
    scale = 1 / np.maximum(1 - taken, 1e-9)

    def with_tail(head: Floats, unlisted: Floats, local_rates: Floats) -> Floats:
        whole = np.outer((unlisted * scale).astype(head.dtype), tail_shares.astype(head.dtype))
        whole[:, listed], whole[local.station, own] = head, local_rates
        return whole

    requests = steady = with_tail(outlook.requests, outlook.unlisted, local.requests)
    if outlook.steady is not outlook.requests:
        steady = with_tail(outlook.steady, outlook.steady_unlisted, local.steady)
    left = max(1 - float(tail_shares.sum()), 0.0) * scale
    return replace(
        outlook,
        items=items,
        requests=requests,
        steady=steady,
        unlisted=outlook.unlisted * left,
        steady_unlisted=outlook.steady_unlisted * left,
        local=LocalDemand.none(),
    )
