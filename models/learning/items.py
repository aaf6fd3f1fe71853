"""What the log and the catalogue say of each item: counts, trend, age and ratings."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.trace import Catalog, Trace
from cellcache.models.counting.decay import DecayedCounts, Leaders
from cellcache.models.outlook import union
from cellcache.models.preferences.profiles import Profiles

_HALF_LIVES = np.array([1 / 512, 1 / 128, 1 / 32, 1 / 8, 1 / 2, 4])
"""As multiples of the forecaster's scale, which is about the length of the training phase."""
_GUESS_MIX = np.array([0, 0.05, 0.15, 0.4, 0.3, 0.1], np.float32)
_FIRST_REQUESTS = 30
_YEAR = 365.2425 * 86400
_FLOOR = np.float32(0.1)


def release_times(catalog: Catalog) -> Floats:
    """The catalogue's release time, else the middle of a year that ends the title, else NaN."""
    found = pc.extract_regex(catalog.titles, r"\((?P<year>(?:18|19|20)[0-9]{2})\)\s*$")
    year = pc.struct_field(found, "year").cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(np.isnan(catalog.release), (year - 1969.5) * _YEAR, catalog.release)


class ItemSignals:
    def __init__(self, catalog: Catalog, scale: float, profiles: Profiles) -> None:
        items = len(catalog)
        self._catalog = catalog
        self._profiles = profiles
        self._scale = scale
        self._counts = [DecayedCounts(items, scale * share) for share in _HALF_LIVES]
        self._of_newcomers, self._of_returning, self._of_returning_lately = (
            DecayedCounts(items, scale * share) for share in (1 / 4, 1 / 4, 1 / 32)
        )
        self._lately, self._lasting = Leaders(self._counts[2]), Leaders(self._counts[4])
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
        for counts in self._counts:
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
        """The leaders of the long and of the short run, and the newest items."""
        newest = np.arange(max(self._known - count // 8, 0), self._known)
        return union(self._lasting.top(count), self._lately.top(count // 2), newest)

    def describe(self, items: Ints) -> tuple[Floats, Floats]:
        """`[feature, item]`, and a first guess at the items' shares of requests."""
        special = (self._of_newcomers, self._of_returning, self._of_returning_lately)
        ladder = (*self._counts, *special)
        counts = np.array([c.unscaled.take(items) * c.scale for c in ladder], np.float32)
        totals = np.array([c.total + 1 for c in ladder], np.float32)
        steps = len(_HALF_LIVES)
        guess = (_GUESS_MIX / totals[:steps]) @ counts[:steps] + _FLOOR / totals[steps - 1]
        # Counts as if each had run for ever, so that a share means the same early and late.
        full = np.array([c.half_life for c in ladder], np.float32) * np.float32(65536 / self._scale)
        counts *= (full / totals)[:, None]
        known_from = self._catalog.known_from[items]
        requests, age = self._requests[items], self._rows - known_from + 1
        seconds = self._times[-1] - self._times.take(known_from, mode="clip")
        positive = np.array(
            [
                guess * 65536,
                requests,
                np.minimum(requests, 1),
                requests / np.minimum(age + self._scale / 64, self._scale) * self._scale / 8,
                (requests + 1) / (self._profiles.item_users[items] + 1),
                age / self._scale * 64,
                (self._rows - np.maximum(self._last_row[items], known_from)) / self._scale * 64,
                seconds / 3600,
                self._catalog.size[items],
            ],
            np.float32,
        )
        features = np.concatenate([counts, positive, self._release_age(items)])
        features[:-2] += _FLOOR
        np.log(features[:-2], out=features[:-2])
        return features, guess / guess.sum()

    def _release_age(self, items: Ints) -> Floats:
        years = ((self._times[-1] - self._release[items]) / _YEAR).astype(np.float32)
        return np.array([np.log(np.fmax(years, 0) + np.float32(0.25)), np.isnan(years)])

    def traits(self, items: Ints) -> Floats:
        """`[trait, item]`: how popular and how old, in which a user's requests resemble another."""
        known_for = (self._rows - self._catalog.known_from[items]) / self._scale * 16
        raw = np.array([self._counts[3][items], self._counts[5][items], known_for], np.float32)
        return np.concatenate([np.log1p(raw), self._release_age(items)[:1]])

    def mean_rating(self, items: Ints) -> Floats:
        """In standard deviations from the mean of all ratings, shrunk towards it."""
        count, total, squares = self._rating_moments
        mean = total / max(count, 1)
        spread = np.sqrt(max(squares / max(count, 1) - mean**2, 1e-6))
        counts = self._rating_counts[items]
        return (self._rating_sums[items] - mean * counts) / ((counts + 3) * spread)
