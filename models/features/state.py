"""The feature state: all the counts behind the features. It follows from the log alone."""

import numpy as np

from cellcache.arrays import Floats, Ints, ranges
from cellcache.datasets.trace import Trace
from cellcache.models.counting.counts import DecayedCounts, Popularity, Volume
from cellcache.models.features.cooccurrence import Cooccurrence
from cellcache.models.features.items import GenreState, ItemState
from cellcache.models.features.users import UserState
from cellcache.models.preferences.profiles import Profiles
from cellcache.models.sequence import Sequences

_ROWS_AT_ONCE = 1_000_000


class FeatureState:
    def __init__(self, past: Trace, scale: float) -> None:
        """`scale`, in requests, sets the half-lives."""
        self.past = past.head(0)
        self.scale = scale
        self.volume = Volume(len(past.stations))
        self.profiles = Profiles(past)
        self.activity = UserState(past, self.profiles.histories)
        self.items = ItemState(past.catalog, scale, self.profiles)
        self.cooccurrence = Cooccurrence(past, self.profiles)
        self.sequences = Sequences(self.past)
        self.genres = GenreState(past.catalog, scale)
        half_lives = {"short": scale / 64, "long": scale / 4}
        self.local = {run: Popularity(self.past, h, local=True) for run, h in half_lives.items()}
        self._genres = self.profiles.genre_count
        self._cell_genres = {
            run: DecayedCounts(len(past.stations) * self._genres, h)
            for run, h in half_lives.items()
        }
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
        self.sequences.observe(past)
        self.genres.observe(past)
        for popularity in self.local.values():
            popularity.observe(past)
        position, genre = self._genres_of(past.item[first:])
        keys = past.station[first:][position] * self._genres + genre
        for counts in self._cell_genres.values():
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

    def cell_genres(self) -> dict[str, Floats]:
        """Decayed counts, `[station, genre]`, for the `short` and the `long` run."""
        shape, known = (len(self.past.stations), self._genres), self.profiles.known_genres
        return {
            run: counts[:].reshape(shape)[:, :known].astype(np.float32)
            for run, counts in self._cell_genres.items()
        }
