"""All the counts that the learned forecaster keeps. They follow from the log alone."""

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.models.counting.decay import DecayedCounts
from cellcache.models.counting.popularity import Popularity
from cellcache.models.counting.volume import Volume
from cellcache.models.history import ranges
from cellcache.models.learning.activity import Activity
from cellcache.models.learning.cooccurrence import Cooccurrence
from cellcache.models.learning.items import ItemSignals
from cellcache.models.preferences.profiles import Profiles

_ROWS_AT_ONCE = 1_000_000


class Signals:
    def __init__(self, past: Trace, scale: float) -> None:
        """`scale`, in requests, sets the half-lives."""
        self.past = past.head(0)
        self.scale = scale
        self.volume = Volume(len(past.stations))
        self.profiles = Profiles(past)
        self.activity = Activity(past, self.profiles.histories)
        self.items = ItemSignals(past.catalog, scale, self.profiles)
        self.cooccurrence = Cooccurrence(past, self.profiles)
        self.local = [Popularity(self.past, scale / part, local=True) for part in (64, 4)]
        self._genres = self.profiles.genre_count
        self._cell_genres = [
            DecayedCounts(len(past.stations) * self._genres, scale / part) for part in (64, 4)
        ]
        self.place = np.full(len(past.catalog), -1, np.int32)
        """Scratch, all -1 between uses."""
        for rows in range(_ROWS_AT_ONCE, len(past), _ROWS_AT_ONCE):
            self.observe(past.head(rows))
        self.observe(past)

    def observe(self, past: Trace) -> None:
        first, self.past = len(self.past), past
        if first == len(past):
            return
        self.profiles.observe(past)
        returning = self.activity.observe(past, self.volume.observe(past))
        self.items.observe(past, returning)
        self.cooccurrence.observe(past)
        for popularity in self.local:
            popularity.observe(past)
        position, genre = self._genres_of(past.item[first:])
        keys = past.station[first:][position] * self._genres + genre
        for counts in self._cell_genres:
            counts.add(keys, first + position, len(past))

    def _genres_of(self, items: Ints) -> tuple[Ints, Ints]:
        start, genre = self.profiles.genres
        count = start[items + 1] - start[items]
        return np.repeat(np.arange(len(items)), count), genre[ranges(start[items], count)]

    def genre_shares(self, items: Ints) -> Floats:
        """`[genre, item]`: each item is shared equally among its genres."""
        position, genre = self._genres_of(items)
        shares = np.zeros((self.profiles.known_genres, len(items)), np.float32)
        shares[genre, position] = 1 / np.bincount(position)[position]
        return shares

    def cell_genres(self) -> Floats:
        """Decayed counts, `[short or long run, station, genre]`."""
        counts = np.array([counts[:] for counts in self._cell_genres], np.float32)
        shape = (len(counts), len(self.past.stations), self._genres)
        return counts.reshape(shape)[:, :, : self.profiles.known_genres].copy()
