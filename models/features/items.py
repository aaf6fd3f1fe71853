"""The features of items and of their genres, whoever asks."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints, ranges, stable_order, union
from cellcache.datasets.labels import text_bytes
from cellcache.datasets.trace import Catalog, Trace
from cellcache.models.counting.counts import DecayedCounts, TopKeys
from cellcache.models.counting.stored import Stored
from cellcache.models.features.named import Features, named, stack
from cellcache.models.preferences.profiles import Profiles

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


def release_times(catalog: Catalog) -> Floats:
    """The catalogue's release time, else the middle of a year that ends the title, else NaN."""
    if not len(text_bytes(catalog.titles)):
        return catalog.release
    found = pc.extract_regex(catalog.titles, r"\((?P<year>(?:18|19|20)[0-9]{2})\)\s*$")
    year = pc.struct_field(found, "year").cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(np.isnan(catalog.release), (year - 1969.5) * _YEAR, catalog.release)


class ItemState(Stored):
    """What the log and the catalogue say of each item: counts, trend, age and ratings."""

    STORED = (
        *("_counts", "_of_newcomers", "_of_returning", "_of_returning_lately", "_audience"),
        *("_lately", "_lasting", "_requests", "_last_row", "_rows", "_known"),
        *("_rating_sums", "_rating_counts", "_rating_moments"),
    )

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
        self._audience = {
            "flash": DecayedCounts(items, scale / 4096),
            **{
                run: DecayedCounts(items, scale * _ITEM_HALF_LIVES[run])
                for run in ("short", "long")
            },
        }
        """Requests by users who had not asked for the item before."""
        self._lately, self._lasting = TopKeys(self._counts["short"]), TopKeys(self._counts["long"])
        self._release = release_times(catalog)
        self._requests = np.zeros(items, np.int64)
        self._last_row = np.zeros(items, np.int64)
        self._rating_sums = np.zeros(items)
        self._rating_counts = np.zeros(items, np.int64)
        self._rating_moments = np.zeros(3)
        self.times: Floats = np.zeros(0)
        self._rows = self._known = 0

    def observe(self, past: Trace, returning: Bools) -> None:
        """`returning` says which of the new rows come from users on a later visit."""
        first, self._rows = self._rows, len(past)
        self.times, self._known = past.time, self._catalog.known_before(len(past))
        item, clock = past.item[first:], np.arange(first, len(past))
        for counts in self._counts.values():
            counts.add(item, clock, len(past))
        early = self._profiles.places < _FIRST_REQUESTS
        self._of_newcomers.add(item[early], clock[early], len(past))
        for counts in (self._of_returning, self._of_returning_lately):
            counts.add(item[returning], clock[returning], len(past))
        for counts in self._audience.values():
            counts.add(item[self._profiles.is_new], clock[self._profiles.is_new], len(past))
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
            "hours_known": (self.times[-1] - self.times.take(known_from, mode="clip")) / 3600,
            "size": self._catalog.size[items],
        }
        features = named(amounts, np.log(stack(amounts) + _FLOOR)) | self._release_age(items)
        return features, prior / prior.sum()

    def count(self, run: str, items: Ints) -> Floats:
        return self._counts[run][items]

    def audience(self, items: Ints) -> Features:
        """Counts that one user's repeats do not inflate."""
        return {
            f"audience_{run}": np.log(
                counts[items] * (counts.half_life / (counts.total + 1)) + _FLOOR
            )
            for run, counts in self._audience.items()
        }

    def _release_age(self, items: Ints) -> Features:
        years = ((self.times[-1] - self._release[items]) / _YEAR).astype(np.float32)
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


class GenreState(Stored):
    """Counts for each item's narrowest genre, which goes by the code of its first item."""

    STORED = ("items", "counts_by_run", "_rows", "_known")

    def __init__(self, catalog: Catalog, scale: float) -> None:
        self.of_item = catalog.narrow_genres
        self.items = np.zeros(len(catalog), np.int64)
        """Per genre, how many of its items are known."""
        self.counts_by_run = {
            run: DecayedCounts(len(catalog), scale * _ITEM_HALF_LIVES[run])
            for run in ("short", "long")
        }
        self._rank = np.zeros(len(catalog), np.int64)
        self._rank[stable_order(self.of_item)] = ranges(
            self.items, np.bincount(self.of_item, minlength=len(catalog))
        )
        self._rows = self._known = 0

    def observe(self, past: Trace) -> None:
        first, self._rows = self._rows, len(past)
        genre, clock = self.of_item[past.item[first:]], np.arange(first, len(past))
        for counts in self.counts_by_run.values():
            counts.add(genre, clock, len(past))
        before, self._known = self._known, past.catalog.known_before(len(past))
        np.add.at(self.items, self.of_item[before : self._known], 1)

    def describe(self, items: Ints) -> Features:
        """How much the rest of each item's genre is asked for, and how much of it is newer."""
        genre = self.of_item[items]
        amounts: dict[str, Any] = {
            **{
                f"genre_count_{run}": counts[genre] * (counts.half_life / (counts.total + 1))
                for run, counts in self.counts_by_run.items()
            },
            "genre_items": self.items[genre] - 1,
            "genre_newer_items": self.items[genre] - 1 - self._rank[items],
        }
        return named(amounts, np.log1p(stack(amounts) * (self.items[genre] > 1)))
