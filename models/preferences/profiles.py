"""Activity, popularity, genre preference and genre rating (Section IV-B)."""

from collections.abc import Collection

import numpy as np

from cellcache.arrays import Floats, Ints, union
from cellcache.columns import grown
from cellcache.compiled import kernel
from cellcache.datasets.trace import Trace
from cellcache.models.counting.history import ListArrays, Lists
from cellcache.models.rating.model import implicit_rating

MOST_GENRES = 256
"""The catalogue's first so many are used, which bounds what is kept per user."""
_REPEATS_TOLD_APART = 16
"""An implicit rating is at its top from here on."""


class Profiles:
    """Follows the log, touching only the users who were active."""

    def __init__(self, past: Trace, without: Collection[str] = ()) -> None:
        """Without `genres` items have none, and without `ratings` all have the same."""
        genres = past.catalog.genres[:, : 0 if "genres" in without else MOST_GENRES]
        self._uses_ratings = "ratings" not in without
        self.genres = (genres.indptr.astype(np.int64), genres.indices.astype(np.int64))
        self.histories = Lists()
        """Per user, the item and row of each request."""
        self.users = 0
        self.known_genres = 0
        self.user_items = np.zeros(0, np.int64)
        """h_m: distinct items per user."""
        self.item_users = np.zeros(len(past.catalog), np.int64)
        """h_k: distinct users per item."""
        self.genre_count = genres.shape[1]
        self._genre_items = np.zeros((0, self.genre_count), np.float32)
        self._genre_ratings = np.zeros((0, self.genre_count))
        self.marked = np.zeros(len(past.catalog), dtype=bool)
        """Scratch, all false between uses."""
        self._rows = self._known = 0
        self._place = np.zeros(len(past.catalog), np.int32)

    def observe(self, past: Trace) -> Ints:
        """Take in the new rows, and return their users."""
        first, self._rows = self._rows, len(past)
        rows = np.arange(first, len(past))
        self.histories.append(past.user[first:], past.item[first:], rows)
        active = union(past.user[first:]).astype(np.int64)
        self.users = max(self.users, int(active.max(initial=-1)) + 1)
        self.user_items = grown(self.user_items, self.users)
        self._genre_items = grown(self._genre_items, self.users)
        self._genre_ratings = grown(self._genre_ratings, self.users)
        _take_in(
            active,
            self.histories.arrays,
            past.rating,
            implicit_rating(np.arange(1, _REPEATS_TOLD_APART + 1)),
            self.genres,
            first,
            self._place,
            (self.user_items, self.item_users, self._genre_items, self._genre_ratings),
        )
        starts, genres = self.genres
        before, self._known = self._known, past.catalog.known_before(len(past))
        newest = genres[starts[before] : starts[self._known]].max(initial=-1)
        self.known_genres = max(self.known_genres, int(newest) + 1)
        return active

    def genre_preference(self, users: Ints) -> Floats:
        """q, `[user, genre]`."""
        return self._shares(self._genre_items.take(users, axis=0))

    def genre_rating(self, users: Ints) -> Floats:
        """w, `[user, genre]`."""
        if not self._uses_ratings:
            return self.genre_preference(users)
        return self._shares(self._genre_ratings.take(users, axis=0))

    def _shares(self, sums: Floats) -> Floats:
        sums = sums[:, : self.known_genres].astype(np.float32)
        return sums / np.maximum(sums @ np.ones(self.known_genres, np.float32), 1e-6)[:, None]


@kernel(allocates=True)
def _take_in(
    users: Ints,
    histories: ListArrays,
    ratings: Floats,
    implicit: Floats,
    genres: tuple[Ints, Ints],
    first_new_row: int,
    place: Ints,
    out: tuple[Ints, Ints, Floats, Floats],
) -> None:
    """Add each user's new requests to the sums. A repeat only replaces the item's rating.

    `place` is scratch, all zero: for each item, 1 + its index among the user's new requests.
    """
    start, length, entries = histories
    genre_start, genre = genres
    user_items, item_users, genre_items, genre_ratings = out

    def rating_of(row: int, requests: int) -> float:
        if np.isnan(ratings[row]):
            return implicit[min(requests, len(implicit)) - 1]
        return max(ratings[row], 0.0)

    for user in users:
        new = end = start[user] + length[user]
        while new > start[user] and entries[new - 1, 1] >= first_new_row:
            new -= 1
            place[entries[new, 0]] = end - new
        requests, latest = np.zeros(end - new, np.int64), np.zeros(end - new, np.int64)
        for entry in range(start[user], end):
            item, row = entries[entry, 0], entries[entry, 1]
            k = place[item] - 1
            if k < 0:
                continue
            if entry >= new:
                is_first = requests[k] == 0
                change = rating_of(row, requests[k] + 1)
                if not is_first:
                    change -= rating_of(latest[k], requests[k])
                user_items[user] += is_first
                item_users[item] += is_first
                for g in range(genre_start[item], genre_start[item + 1]):
                    genre_items[user, genre[g]] += is_first
                    genre_ratings[user, genre[g]] += change
            requests[k] += 1
            latest[k] = row
        for entry in range(new, end):
            place[entries[entry, 0]] = 0
