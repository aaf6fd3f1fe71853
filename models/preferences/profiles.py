"""Activity, popularity, genre preference and genre rating (Section IV-B)."""

import numba
import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.models.history import ListArrays, Lists, grown, leading_genres
from cellcache.models.outlook import union
from cellcache.models.rating.table import implicit_rating

_REPEATS_TOLD_APART = 16


class Profiles:
    """Follows the log, at a cost that depends on the histories of the users who were active."""

    def __init__(self, past: Trace) -> None:
        genres = leading_genres(past.catalog)
        self.genres = (genres.indptr.astype(np.int64), genres.indices.astype(np.int64))
        self.histories = Lists()
        """Per user, the item and row of each request."""
        self.places: Ints = np.arange(0)
        """For each of the rows last taken in, its place in its user's history."""
        self.users = 0
        self.known_genres = 0
        self.user_items = np.zeros(0, np.int64)
        """h_m: distinct items per user."""
        self.item_users = np.zeros(len(past.catalog), np.int64)
        """h_k: distinct users per item."""
        self.genre_preference = np.zeros((0, genres.shape[1]), np.float32)
        """q."""
        self.genre_rating = np.zeros((0, genres.shape[1]), np.float32)
        """w."""
        self._rows = self._known = 0
        self._place = np.zeros(len(past.catalog), np.int32)

    def observe(self, past: Trace) -> Ints:
        """Take in the new rows, and return their users."""
        first, self._rows = self._rows, len(past)
        rows = np.arange(first, len(past))
        self.places = self.histories.append(past.user[first:], past.item[first:], rows)
        active = union(past.user[first:]).astype(np.int64)
        self.users = max(self.users, int(active.max(initial=-1)) + 1)
        self.user_items = grown(self.user_items, self.users)
        self.genre_preference = grown(self.genre_preference, self.users)
        self.genre_rating = grown(self.genre_rating, self.users)
        _describe(
            active,
            self.histories.arrays,
            past.rating,
            implicit_rating(np.arange(1, _REPEATS_TOLD_APART + 1)),
            self.genres,
            first,
            self._place,
            (self.user_items, self.item_users, self.genre_preference, self.genre_rating),
        )
        starts, genres = self.genres
        before, self._known = self._known, past.catalog.known_before(len(past))
        newest = genres[starts[before] : starts[self._known]].max(initial=-1)
        self.known_genres = max(self.known_genres, int(newest) + 1)
        return active

    def features(self) -> dict[str, Floats]:
        """a, p, q and w, by code."""
        pairs = max(int(self.user_items.sum()), 1)
        return {
            "activity": self.user_items[: self.users] / pairs,
            "popularity": self.item_users[: self._known] / pairs,
            "genre_preference": self.genre_preference[: self.users, : self.known_genres],
            "genre_rating": self.genre_rating[: self.users, : self.known_genres],
        }


@numba.njit(cache=True)
def _describe(
    users: Ints,
    histories: ListArrays,
    ratings: Floats,
    implicit: Floats,
    genres: tuple[Ints, Ints],
    first_new_row: int,
    place: Ints,
    out: tuple[Ints, Ints, Floats, Floats],
) -> None:
    """`place` is scratch, all zero: for each item, 1 + where the user first asked for it."""
    start, length, entries = histories
    genre_start, genre = genres
    user_items, item_users, preference, genre_rating = out
    for user in users:
        requests = np.zeros(length[user], np.int64)
        latest = np.zeros(length[user], np.int64)
        for k in range(length[user]):
            item, row = entries[start[user] + k, 0], entries[start[user] + k, 1]
            if not place[item]:
                place[item] = k + 1
                item_users[item] += row >= first_new_row
            requests[place[item] - 1] += 1
            latest[place[item] - 1] = row
        user_items[user] = 0
        for z in range(preference.shape[1]):
            preference[user, z] = genre_rating[user, z] = 0
        count_total = rating_total = 0.0
        for k in range(length[user]):
            if not requests[k]:
                continue
            item, rating = entries[start[user] + k, 0], ratings[latest[k]]
            if np.isnan(rating):
                rating = implicit[min(requests[k], len(implicit)) - 1]
            rating = max(rating, 0.0)
            place[item] = 0
            user_items[user] += 1
            for g in range(genre_start[item], genre_start[item + 1]):
                preference[user, genre[g]] += 1
                genre_rating[user, genre[g]] += rating
                count_total += 1
                rating_total += rating
        for z in range(preference.shape[1]):
            preference[user, z] /= max(count_total, 1.0)
            genre_rating[user, z] /= max(rating_total, 1e-30)
