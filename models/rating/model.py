"""The rating matrix R, and the fitted implicit-influence SVD as plain arrays."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, pair_keys, stable_order
from cellcache.datasets.renumbering import Renumbering
from cellcache.datasets.trace import Trace
from cellcache.models.forecaster import Weights

IMPLICIT_TOP = 5.0

PREFIX = "rating."
_CHUNK = 200_000


def implicit_rating(requests: Ints) -> Floats:
    """1 for a single request and one more for each doubling, up to 5."""
    return np.minimum(1 + np.log2(requests), IMPLICIT_TOP)


@dataclass(frozen=True)
class Ratings:
    """One entry for each pair of a user and an item, sorted by item."""

    user: Ints
    item: Ints
    value: Floats

    def __len__(self) -> int:
        return len(self.value)

    def select(self, chosen: Bools) -> Self:
        return type(self)(self.user[chosen], self.item[chosen], self.value[chosen])

    @classmethod
    def of(cls, past: Trace, since: int = 0) -> Self:
        """Each pair's latest rating from row `since` on; if there are none, implicit ratings."""
        rows = since + np.flatnonzero(~np.isnan(past.rating[since:]))
        explicit = len(rows) > 0
        if not explicit:
            rows = np.arange(since, len(past))
        for codes in (past.user, past.item):
            rows = rows[stable_order(codes[rows])]
        pairs = pair_keys(past.item[rows], past.user[rows])
        ends = np.flatnonzero(np.diff(pairs, append=-1))
        latest = rows[ends]
        value = past.rating[latest] if explicit else implicit_rating(np.diff(ends, prepend=-1))
        return cls(past.user[latest], past.item[latest], value.astype(np.float64))


@dataclass(frozen=True)
class RatingModel:
    """The terms of (5), by user and item code, in standard deviations of the ratings.

    Each array ends with a row of zeros, which stands for every code that the model has not met.
    """

    user_factors: Floats
    """U."""
    user_bias: Floats
    user_influence: Floats
    """y."""
    item_factors: Floats
    """V."""
    item_bias: Floats
    item_influence: Floats
    """The last term of (5), less its mean over the ratings."""
    mean: float
    """mu, on the ratings' own scale like the next three."""
    spread: float
    lowest: float
    highest: float
    penalty: float
    """lambda, as the first fit chose it."""
    rows: int
    """It knows nothing of the log from this row on."""

    @classmethod
    def blank(cls, factors: int) -> Self:
        vector, bias = np.zeros((1, factors), np.float32), np.zeros(1, np.float32)
        return cls(vector, bias, vector, vector, bias, bias, 1.0, 1.0, 1.0, 1.0, 0.0, 0)

    @classmethod
    def from_weights(cls, weights: Weights) -> Self:
        arrays = (weights[PREFIX + field.name] for field in fields(cls))
        values: list[Any] = [array if array.ndim else array.item() for array in arrays]
        return cls(*values)

    def weights(self) -> Weights:
        return {PREFIX + name: np.asarray(value) for name, value in vars(self).items()}

    def renumbered(self, codes: Renumbering, rows: int) -> Self:
        """For a log with other `codes`, of which it knows so many `rows`."""
        arrays: dict[str, Any] = {
            name: value[np.append(np.minimum(old, len(value) - 1), -1)]
            for kind, old in (("user", codes.users), ("item", codes.items))
            for name, value in vars(self).items()
            if name.startswith(kind)
        }
        return replace(self, **arrays, rows=rows)

    def item_terms(self, items: Ints) -> tuple[Floats, Floats]:
        """V, and the terms that depend on the item alone."""
        offset = self.item_bias.take(items, mode="clip")
        offset += self.item_influence.take(items, mode="clip")
        return self.item_factors.take(items, axis=0, mode="clip"), offset

    def predict(self, users: Ints, items: Ints) -> Floats:
        """What `InfluenceSVD` gives, for any pairs and on the ratings' own scale."""
        standard = np.empty(len(users))
        for first in range(0, len(users), _CHUNK):
            part = slice(first, first + _CHUNK)
            factors, offset = self.item_terms(items[part])
            taste = self.user_factors.take(users[part], axis=0, mode="clip")
            offset += self.user_bias.take(users[part], mode="clip")
            standard[part] = np.einsum("ij,ij->i", taste, factors) + offset
        return np.clip(self.mean + self.spread * standard, self.lowest, self.highest)

    def rmse(self, ratings: Ratings) -> float:
        errors = self.predict(ratings.user, ratings.item) - ratings.value
        return float(np.sqrt(errors @ errors / max(len(errors), 1)))
