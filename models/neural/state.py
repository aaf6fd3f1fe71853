"""The feature state: all the counts behind the features. It follows from the log alone."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints, ranges, union
from cellcache.datasets.trace import Catalog, Trace
from cellcache.models.counting.counts import DecayedCounts, Popularity, TopKeys, Volume
from cellcache.models.history import Lists
from cellcache.models.neural.cooccurrence import Cooccurrence
from cellcache.models.preferences.profiles import Profiles

Features = dict[str, Floats]
"""Each feature's values by its name. The order is that of a stored network's inputs."""

_USER_HALF_LIVES = {"slot": 0.25, "short": 1.0, "medium": 4.0, "long": 16.0, "lifetime": 128.0}
"""In slots."""
_USER_PRIOR_MIX = np.array([0, 0.1, 0.03, 0.01, 0])
_VISIT_SECONDS = 3600
_LOOK_BACK = (1, 2, 5, 15, 50)

_ITEM_HALF_LIVES = {
    "instant": 1 / 512,
    "burst": 1 / 128,
    "short": 1 / 32,
    "medium": 1 / 8,
    "long": 1 / 2,
    "lifetime": 4.0,
}
"""As multiples of the forecaster's scale, which is about the length of the training phase."""
_ITEM_PRIOR_MIX = np.array([0, 0.05, 0.15, 0.4, 0.3, 0.1], np.float32)
_FIRST_REQUESTS = 30
_YEAR = 365.2425 * 86400
_FLOOR = np.float32(0.1)

_ROWS_AT_ONCE = 1_000_000


def stack(features: Features) -> Floats:
    """`[feature, case]`, as a network takes it."""
    return np.array(list(features.values()), np.float32)


def named(names: Iterable[str], rows: Floats) -> Features:
    return dict(zip(names, rows, strict=True))


class UserState:
    """Who is active now, and what hints at how much more they will ask for."""

    def __init__(self, past: Trace, histories: Lists) -> None:
        self._histories = histories
        self._counts = {
            name: DecayedCounts(len(past.user_ids), slots)
            for name, slots in _USER_HALF_LIVES.items()
        }
        self._now, self._regulars = TopKeys(self._counts["slot"]), TopKeys(self._counts["long"])
        self._past = past.head(0)
        self._users = 0

    def observe(self, past: Trace, slot_numbers: Ints) -> Bools:
        """Returns which of the new rows come an hour or more after their user's first."""
        first, self._past = len(self._past), past
        user = past.user[first:]
        if len(user):
            self._users = max(self._users, int(user.max()) + 1)
            for counts in self._counts.values():
                counts.add(user, slot_numbers, int(slot_numbers[-1]))
            self._now.update(user, self._users)
            self._regulars.update(user, self._users)
        first_rows = self._histories.entries[self._histories.start[user], 1]
        return past.time[first:] - past.time[first_rows] >= _VISIT_SECONDS

    def most_active(self, count: int) -> Ints:
        """At most `count` users: those of the latest slots, and the regulars."""
        return union(self._now.top(count - count // 2), self._regulars.top(count // 2))

    def now(self, users: Ints) -> Floats:
        """About their requests in the latest slot."""
        return self._counts["slot"][users]

    def prior(self, users: Ints) -> Floats:
        """A rough estimate of their requests in the next slot, never 0."""
        return _USER_PRIOR_MIX @ (np.array([c[users] for c in self._counts.values()]) + 0.25)

    def _rows(self, users: Ints, back: Ints) -> Ints:
        """`[back, user]`: the row of each user's request so far from the end, or their first."""
        start, length, entries = self._histories.arrays
        return entries[start[users] + np.maximum(length[users] - back[:, None], 0), 1]

    def stations(self, users: Ints) -> Ints:
        return self._past.station[self._rows(users, np.array([1]))[0]]

    def describe(self, users: Ints, slot_requests: float) -> Features:
        """Logarithms of each user's counts and of the gaps between their requests."""
        past, period = self._past, self._past.slots.seconds
        rows = self._rows(users, np.array([*_LOOK_BACK, len(past)]))
        row = dict(zip((*_LOOK_BACK, "all"), rows, strict=True))
        latest = past.time[row[1]]
        amounts: dict[str, Floats | Ints] = {
            **{f"user_count_{name}": counts[users] for name, counts in self._counts.items()},
            "history_length": self._histories.length[users],
            **{
                f"rows_since_last_{back}": (len(past) - 1 - row[back]) * (16 / slot_requests)
                for back in (1, 5, "all")
            },
            "seconds_idle": past.time[-1] - latest,
            **{
                f"seconds_for_last_{back}": latest - past.time[row[back]]
                for back in (*_LOOK_BACK[1:], "all")
            },
            "seconds_to_slot_end": (past.slots.origin - latest) % period if period else 0 * latest,
        }
        return named(amounts, np.log(np.array(list(amounts.values())) + 0.25).astype(np.float32))


def release_times(catalog: Catalog) -> Floats:
    """The catalogue's release time, else the middle of a year that ends the title, else NaN."""
    found = pc.extract_regex(catalog.titles, r"\((?P<year>(?:18|19|20)[0-9]{2})\)\s*$")
    year = pc.struct_field(found, "year").cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(np.isnan(catalog.release), (year - 1969.5) * _YEAR, catalog.release)


class ItemState:
    """What the log and the catalogue say of each item: counts, trend, age and ratings."""

    def __init__(self, catalog: Catalog, scale: float, profiles: Profiles) -> None:
        items = len(catalog)
        self._catalog = catalog
        self._profiles = profiles
        self._scale = scale
        self._counts = {
            name: DecayedCounts(items, scale * share) for name, share in _ITEM_HALF_LIVES.items()
        }
        self._of_newcomers, self._of_returning, self._of_returning_lately = (
            DecayedCounts(items, scale * share) for share in (1 / 4, 1 / 4, 1 / 32)
        )
        self._lately, self._lasting = TopKeys(self._counts["short"]), TopKeys(self._counts["long"])
        self._release = release_times(catalog)
        self._requests = np.zeros(items, np.int64)
        self._last_row = np.zeros(items, np.int64)
        self._rating_sums = np.zeros(items)
        self._rating_counts = np.zeros(items, np.int64)
        self._rating_moments = np.zeros(3)
        self._times: Floats = np.zeros(0)
        self._rows = self._known = 0

    def observe(self, past: Trace, returning: Bools) -> None:
        """`returning` says which of the new rows come from users on a later visit."""
        first, self._rows = self._rows, len(past)
        self._times, self._known = past.time, self._catalog.known_before(len(past))
        item, clock = past.item[first:], np.arange(first, len(past))
        for counts in self._counts.values():
            counts.add(item, clock, len(past))
        early = self._profiles.places < _FIRST_REQUESTS
        self._of_newcomers.add(item[early], clock[early], len(past))
        for counts in (self._of_returning, self._of_returning_lately):
            counts.add(item[returning], clock[returning], len(past))
        self._lately.update(item, self._known)
        self._lasting.update(item, self._known)
        np.add.at(self._requests, item, 1)
        np.maximum.at(self._last_row, item, clock)
        rated = ~np.isnan(past.rating[first:])
        rating = past.rating[first:][rated].astype(float)
        np.add.at(self._rating_sums, item[rated], rating)
        np.add.at(self._rating_counts, item[rated], 1)
        self._rating_moments += (len(rating), rating.sum(), rating @ rating)

    def likely(self, count: int) -> Ints:
        """The top items of the long and of the short run, and the newest items."""
        newest = np.arange(max(self._known - count // 8, 0), self._known)
        return union(self._lasting.top(count), self._lately.top(count // 2), newest)

    def describe(self, items: Ints) -> tuple[Features, Floats]:
        """The items' features, and a prior for their shares of requests."""
        decayed = {f"count_{name}": counts for name, counts in self._counts.items()} | {
            "count_of_newcomers": self._of_newcomers,
            "count_of_returning": self._of_returning,
            "count_of_returning_short": self._of_returning_lately,
        }
        counts = np.array([c.unscaled.take(items) * c.scale for c in decayed.values()], np.float32)
        totals = np.array([c.total + 1 for c in decayed.values()], np.float32)
        of_all_users = slice(len(self._counts))
        prior = (_ITEM_PRIOR_MIX / totals[of_all_users]) @ counts[of_all_users]
        prior = prior + _FLOOR / named(decayed, totals)["count_lifetime"]
        # Counts as if each had run for ever, so that a share means the same early and late.
        half_lives = np.array([c.half_life for c in decayed.values()], np.float32)
        counts *= (half_lives * np.float32(65536 / self._scale) / totals)[:, None]
        known_from, scale = self._catalog.known_from[items], self._scale
        requests, age = self._requests[items], self._rows - known_from + 1
        amounts: dict[str, Any] = named(decayed, counts) | {
            "prior": prior * 65536,
            "requests": requests,
            "was_requested": np.minimum(requests, 1),
            "request_rate": requests / np.minimum(age + scale / 64, scale) * scale / 8,
            "requests_per_user": (requests + 1) / (self._profiles.item_users[items] + 1),
            "rows_known": age / scale * 64,
            "rows_idle": (self._rows - np.maximum(self._last_row[items], known_from)) / scale * 64,
            "hours_known": (self._times[-1] - self._times.take(known_from, mode="clip")) / 3600,
            "size": self._catalog.size[items],
        }
        features = named(amounts, np.log(stack(amounts) + _FLOOR)) | self._release_age(items)
        return features, prior / prior.sum()

    def _release_age(self, items: Ints) -> Features:
        years = ((self._times[-1] - self._release[items]) / _YEAR).astype(np.float32)
        return {
            "years_released": np.log(np.fmax(years, 0) + np.float32(0.25)),
            "release_unknown": np.isnan(years).astype(np.float32),
        }

    def traits(self, items: Ints) -> Features:
        """How popular and how old items are. One user's requests tend to be alike in these."""
        amounts = {
            "count_medium": self._counts["medium"][items],
            "count_lifetime": self._counts["lifetime"][items],
            "rows_known": (self._rows - self._catalog.known_from[items]) / self._scale * 16,
        }
        years = self._release_age(items)["years_released"]
        return named(amounts, np.log1p(stack(amounts))) | {"years_released": years}

    def mean_rating(self, items: Ints) -> Floats:
        """In standard deviations from the mean of all ratings, shrunk towards it."""
        count, total, squares = self._rating_moments
        mean = total / max(count, 1)
        spread = np.sqrt(max(squares / max(count, 1) - mean**2, 1e-6))
        counts = self._rating_counts[items]
        return (self._rating_sums[items] - mean * counts) / ((counts + 3) * spread)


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
