"""The rating matrix R as a list of its entries."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.models.history import stable_order

IMPLICIT_TOP = 5.0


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
        pairs = past.item[rows].astype(np.int64) << 32 | past.user[rows]
        ends = np.flatnonzero(np.diff(pairs, append=-1))
        latest = rows[ends]
        value = past.rating[latest] if explicit else implicit_rating(np.diff(ends, prepend=-1))
        return cls(past.user[latest], past.item[latest], value.astype(np.float64))
