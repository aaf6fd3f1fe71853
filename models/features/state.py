"""The feature state: all the counts behind the features. It follows from the log alone.

Its counts cover the whole log, and can be stored. Who asked for what is kept for the latest
requests only, and is built anew from those, so that its cost does not grow with the log.
"""

import numpy as np

from cellcache.arrays import Floats, Ints, ranges
from cellcache.columns import release_pages
from cellcache.datasets.trace import Trace
from cellcache.models.counting.counts import DecayedCounts, Popularity, Volume
from cellcache.models.counting.stored import Stored
from cellcache.models.features.cooccurrence import Cooccurrence
from cellcache.models.features.items import GenreState, ItemState
from cellcache.models.features.users import UserState
from cellcache.models.forecaster import Weights
from cellcache.models.history import Lists
from cellcache.models.preferences.profiles import Profiles
from cellcache.models.sequence import Followers, Sequences

_ROWS_AT_ONCE = 1_000_000


class RecentRequests:
    """Who asked for what, and in which order, from the row `first` on."""

    def __init__(self, past: Trace, first: int, profiles: Profiles) -> None:
        self.first = self._rows = first
        self.cooccurrence = Cooccurrence(past, profiles)
        self.by_genre = Lists()
        """Per narrow genre, the item and row of each request."""
        self.by_genre.reserve(len(past.catalog))
        self._sequences = Sequences(past.head(0))

    def observe(self, past: Trace, places: Ints) -> None:
        """`places` are those of the new rows in their users' histories."""
        first, self._rows = self._rows, len(past)
        item = past.item[first:]
        self.cooccurrence.add(item, past.user[first:], places)
        self.by_genre.append(past.catalog.narrow_genres[item], item, np.arange(first, len(past)))
        self._sequences.observe(past.select(slice(self.first, None)) if self.first else past)

    def followers(self, rows: Ints) -> Followers:
        found = self._sequences.followers(rows - self.first)
        return found._replace(row=found.row + self.first)


class FeatureState(Stored):
    STORED = ("rows", "volume", "profiles", "activity", "items", "genres", "local", "_cell_genres")
    SETTINGS = ("_history",)
    recent: RecentRequests
    _places: list[Ints]
    """In their users' histories, of the rows that `recent` has yet to take in."""

    def __init__(self, past: Trace, scale: float, history: int, stored: Weights) -> None:
        """`scale` sets the half-lives, and `history` how far histories reach, both in requests.

        It goes on from the `stored` counts, if those fit and are not later than `past`.
        """
        empty = past.head(0)
        self.scale, self._history, self.rows = scale, history, 0
        self.volume = Volume(len(past.stations))
        self.profiles = Profiles(past)
        self.activity = UserState(past, self.profiles.histories)
        self.items = ItemState(past.catalog, scale, self.profiles)
        self.genres = GenreState(past.catalog, scale)
        half_lives = {"short": scale / 64, "long": scale / 4}
        self.local = {run: Popularity(empty, h, local=True) for run, h in half_lives.items()}
        self._cell_genres = {
            run: DecayedCounts(self.profiles.genre_count * len(past.stations), h)
            for run, h in half_lives.items()
        }
        self.place = np.full(len(past.catalog), -1, np.int32)
        """Scratch, all -1 between uses."""
        if stored.get("rows", np.inf) <= len(past):
            self.restore(stored)
        self.past = self.activity.past = past.head(self.rows)
        self.items.times = self.past.time
        self._begin_histories()
        self.observe(past)

    def observe(self, past: Trace) -> None:
        while self.rows < len(past):
            step = (self.rows // self._history + 1) * self._history
            end = min(step, self.rows + _ROWS_AT_ONCE)
            self._count(past if end >= len(past) else past.head(end))
            self._places.append(self.profiles.places)
            if self._first_kept() > self.recent.first:
                self._begin_histories()
        if self._places:
            self.recent.observe(self.past, np.concatenate(self._places))
            self._places = []

    def _first_kept(self) -> int:
        """It moves in steps, so that it is the same however the requests were batched."""
        return max(self.rows // self._history - 1, 0) * self._history

    def _begin_histories(self) -> None:
        self._places = [self.profiles.keep_histories(self.past, self._first_kept())]
        self.recent = RecentRequests(self.past, self._first_kept(), self.profiles)
        release_pages()

    def _count(self, past: Trace) -> None:
        first, self.rows, self.past = self.rows, len(past), past
        self.profiles.observe(past)
        returning = self.activity.observe(past, self.volume.number_slots(past))
        self.items.observe(past, returning)
        self.genres.observe(past)
        for popularity in self.local.values():
            popularity.observe(past)
        position, genre = self._genres_of(past.item[first:])
        keys = genre * len(past.stations) + past.station[first:][position]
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
        stations, known = len(self.past.stations), self.profiles.known_genres
        return {
            run: counts[:].reshape(-1, stations)[:known].T.astype(np.float32, order="C")
            for run, counts in self._cell_genres.items()
        }
