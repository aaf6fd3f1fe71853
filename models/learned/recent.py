"""The latest requests, linked and counted. Every head of the model takes its features from here.

They are at most twice `forecast.history` requests, so the cost does not grow with the log.
"""

from collections.abc import Collection

import numpy as np

from cellcache.arrays import Floats, Ints, pair_keys
from cellcache.columns import grown, partitions, release_pages
from cellcache.datasets.trace import Trace
from cellcache.models.learned.sequence import REQUEST
from cellcache.models.learned.tables import NO_ROW, CountTable

FLOOR = np.float32(0.1)
"""Added before a logarithm, so that no request and one are as far apart as one and eleven."""

_HALF_LIVES: dict[str, dict[str, tuple[int, ...]]] = {
    "user": {
        "requests": (-13, -7, -3, 2),
        "visits": (-5, -1),
        "repeats": (-10, -3, 2),
        "new_items": (-10, -3),
    },
    "item": {
        "requests": (-13, -10, -7, -5, -3, -1, 2),
        "audience": (-12, -7, -5, -3, -1),
        "newcomers": (-7, -2),
        "regulars": (-6, -2),
    },
    "cell": {"requests": (-10, -7, -2)},
    "genre": {"requests": (-10, -5, -2), "new_items": (-5, -2)},
    "own": {"requests": (-10, -7, -4, 1), "visits": (-6, -2)},
    "own_genre": {"requests": (-10, -7, -4, 1), "visits": (-3,)},
    "item_in_cell": {"requests": (-10, -6, -2)},
}
"""By table and kind of count, as powers of two of the scale. They are a grid from a few dozen
requests to the whole log, among which the heads choose. `visits` counts one request a slot,
`audience` one request a user, and `new_items` those for an item that nobody had asked for."""
_RATES = ("item", "cell", "genre")
"""These tables' counts are scaled up as if they had run for ever, so that a log's start and its
end can be compared."""
_SIGNAL_OF = {"own": "own-history", "genre": "genres", "own_genre": "genres"}
_NEWCOMER_REQUESTS = 30
"""MovieLens has everyone rate 20 films first, and those are unlike their later ones."""
_NEVER = 16
"""The idle time, in scales, of a key that has had no request: beyond every half-life."""
_KEPT_EXAMPLES = 150_000
"""Requests per scale whose features are kept for training. A fit draws about as many."""
ROWS_AT_ONCE = 50_000
"""Keeps the features of one batch to about 10 MB."""


class RecentRequests:
    """Its own rows count from the log's row `first`."""

    def __init__(
        self, scale: float, history: int, without: Collection[str], keeps_examples: bool
    ) -> None:
        """`scale` sets the half-lives, and `history` how far back it reaches, both in requests."""
        self.scale = scale
        self._history = history
        self._without = without
        self._keeps_examples = keeps_examples
        self._begin(0)

    def _begin(self, first: int) -> None:
        self.first = first
        self.rows = 0
        self.log = np.zeros(0, REQUEST)
        self.tables = {name: CountTable(self.scale, **kinds) for name, kinds in _HALF_LIVES.items()}
        self._examples: list[tuple[Ints, Floats]] = []

    def rewind_to(self, row: int) -> None:
        """Forget everything if it has counted beyond `row`."""
        if self.first + self.rows > row:
            self._begin(0)

    def observe(self, past: Trace) -> None:
        # The start moves in steps, so that it is the same however the requests were batched.
        first = max(len(past) // self._history - 1, 0) * self._history
        if first > self.first:
            self._begin(first)
        stride = int(self.scale // _KEPT_EXAMPLES) + 1
        for part in partitions(self.first + self.rows, len(past)):
            for start in range(part.start, part.stop, ROWS_AT_ONCE):
                rows = np.arange(start, min(start + ROWS_AT_ONCE, part.stop))
                kept = rows[rows % stride == 0] if self._keeps_examples else rows[:0]
                features = self._count(past, slice(start, rows[-1] + 1), kept - start)
                if len(kept):
                    self._examples.append((kept - self.first, features.astype(np.float16)))
            release_pages()

    def describe_next(self, past: Trace, first: int) -> Floats:
        """`[request, feature]` as they arrive, for some rows of `past` from `first` on."""
        self.observe(past.head(first))
        next_step = (first // self._history + 1) * self._history
        end = min(first + ROWS_AT_ONCE, next_step, len(past))
        return self._count(past, slice(first, end), np.arange(end - first))

    def examples(self) -> tuple[Ints, Floats]:
        """Some own rows, and what `describe_next` would have given for them."""
        if not self._examples:
            return np.arange(0), np.zeros((0, 0), np.float16)
        rows = np.concatenate([rows for rows, _ in self._examples])
        features = np.concatenate([features for _, features in self._examples])
        self._examples = [(rows, features)]
        return rows, features

    def describe(self, name: str, keys: Ints, without: Collection[str]) -> Floats:
        """`[key, feature]` from one table, as the next request would find it."""
        table = self.tables[name]
        entry = table.find(keys)
        counts = table.at(entry, self.rows)
        return self._features(name, counts, table.last_row[entry], self.rows, without)

    def last_rows(self, name: str, keys: Ints) -> Ints:
        table = self.tables[name]
        return table.last_row[table.find(keys)]

    def _features(
        self, name: str, counts: Floats, previous: Ints, now: Ints | int, without: Collection[str]
    ) -> Floats:
        """The logarithms of the counts, and of the time since the key's `previous` request."""
        features = np.full((len(counts), counts.shape[1] + 1), np.nan, np.float32)
        if _SIGNAL_OF.get(name) in without:
            return features
        if name in _RATES:
            elapsed = np.reshape(now + self.scale / 64, (-1, 1))
            counted = -np.expm1(-np.log(2) * elapsed / self.tables[name].half_lives)
            counts = counts / counted.astype(np.float32)
        features[:, :-1] = counts + FLOOR
        features[:, -1] = np.where(previous == NO_ROW, _NEVER, (now - previous) / self.scale)
        return np.log(features, out=features)

    def _count(self, past: Trace, rows: slice, described: Ints) -> Floats:
        """Take in these `rows` of the log. Returns the features of the `described` among them."""
        item = past.item[rows]
        user = past.user[rows]
        station = past.station[rows]
        genre = past.catalog.narrow_genres[item]
        keys = {
            "user": user,
            "item": item,
            "cell": station,
            "genre": genre,
            "own": pair_keys(user, item),
            "own_genre": pair_keys(user, genre),
            "item_in_cell": pair_keys(station, item),
        }
        own_rows = np.arange(self.rows, self.rows + len(item))
        entry: dict[str, Ints] = {}
        previous: dict[str, Ints] = {}
        for name, table in self.tables.items():
            entry[name], previous[name] = table.enter(keys[name], self.rows)
        self._link(past, rows, previous)

        weights: dict[str, Floats] = {
            "requests": np.ones(len(item)),
            "repeats": (previous["own"] != NO_ROW).astype(float),
            "audience": (previous["own"] == NO_ROW).astype(float),
            "new_items": (previous["item"] == NO_ROW).astype(float),
        }
        features = []
        for name, table in self.tables.items():
            before = previous[name]
            is_same_slot = past.slot[self.first + before] == past.slot[rows]
            weights["visits"] = ((before == NO_ROW) | ~is_same_slot).astype(float)
            counts = table.count(entry[name], own_rows - before, weights)
            if name == "user":
                weights |= _kinds_of_users(table, counts)
            found = (counts[described], before[described], own_rows[described])
            features.append(self._features(name, *found, self._without))
        item = item[described]
        rows_known = rows.start + described + 2 - past.catalog.known_from[item]
        features.append(np.log([rows_known / self.scale, past.catalog.size[item] + FLOOR]).T)
        return np.concatenate(features, axis=1, dtype=np.float32)

    def _link(self, past: Trace, rows: slice, previous: dict[str, Ints]) -> None:
        own_rows = np.arange(self.rows, self.rows + len(previous["item"]))
        self.log = grown(self.log, self.rows + len(own_rows))
        new = self.log[self.rows :][: len(own_rows)]
        new["time"] = past.time[rows]
        new["item"] = past.item[rows]
        new["user"] = past.user[rows]
        for name in ("item", "user", "cell", "genre"):
            new[f"{name}_before"] = previous[name]
        for name in ("item", "user", "item_in_cell"):
            new[f"{name}_after"] = NO_ROW
            has_one = previous[name] != NO_ROW
            self.log[f"{name}_after"][previous[name][has_one]] = own_rows[has_one]
        self.rows += len(own_rows)


def _kinds_of_users(table: CountTable, counts: Floats) -> dict[str, Floats]:
    """Which requests come from people who are new, and which from those who ask now and then."""
    is_new = counts[:, table.column("requests", 2)] < _NEWCOMER_REQUESTS
    per_visit = counts[:, table.column("requests", -3)] / (
        counts[:, table.column("visits", -1)] + 1
    )
    is_regular = ~is_new & (per_visit < _NEWCOMER_REQUESTS / 3)
    return {"newcomers": is_new.astype(float), "regulars": is_regular.astype(float)}
