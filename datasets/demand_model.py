"""The made-up demand behind `synthesize`, drawn one period at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cellcache.arrays import Bools, Floats, Ints

START = 1_704_067_200
"""1 January 2024, UTC."""
GENRES = 12
_DAY = 86400
_PERIODS, _PERIOD_ROWS = 60, 250_000
_NEW_SHARE = 0.3
_PREMIERE_BOOST = 6.0
_HALF_LIFE_SHARE = 0.1
_DAILY_SWING, _PEAK_HOUR = 0.7, 20
_TASTE_CONCENTRATION = 1.5
_REDRAWS = 25


@dataclass(frozen=True)
class Period:
    time: Floats
    user: Ints
    item: Ints


class DemandModel:
    """Every user and item appears at least once, if there are requests enough."""

    def __init__(
        self,
        requests: int,
        cell: Ints,
        items: int,
        days: float,
        zipf: tuple[float, float],
        seed: int,
    ) -> None:
        """`cell` is each user's; `zipf` is the skew and the plateau."""
        self.random = random = np.random.default_rng(seed)
        self.requests, self.cell, self.seconds = requests, cell, days * _DAY
        periods = min(max(_PERIODS, -(-requests // _PERIOD_ROWS)), requests)
        self._bounds = np.arange(periods + 1) * requests // periods
        self._clock = np.linspace(0, self.seconds, int(min(days * 288, 1e6)) + 2)
        turn = 2 * np.pi * (self._clock / _DAY - _PEAK_HOUR / 24)
        due = self._clock + _DAILY_SWING * _DAY / (2 * np.pi) * np.sin(turn)
        self._due = (due - due[0]) / (due[-1] - due[0])

        self.genre = np.sort(random.integers(GENRES, size=items))
        self.taste = random.gamma(_TASTE_CONCENTRATION, size=(cell.max() + 1, GENRES)) + 1e-3
        self._weight = (random.permutation(items) + 1 + zipf[1]) ** -zipf[0]
        self._activity = np.cumsum(random.lognormal(0, 1, len(cell)))
        # A log-normal body with a Pareto tail, as sizes on the web have.
        size = random.lognormal(8.5, 1.2, items) * (1 + random.pareto(1.2, items))
        self.size = np.minimum(size + 200, 4e9).astype(np.int64)
        self._user_order, self._item_order = (
            random.permutation(len(cell)),
            random.permutation(items),
        )
        self._item_bounds = self._bounds * min(items, requests) // requests
        period = np.searchsorted(self._item_bounds, np.argsort(self._item_order), "right") - 1
        is_new = (random.random(items) < _NEW_SHARE) & (period > 0)
        self.release = np.where(is_new, np.floor(self._time(self._bounds[period])), np.nan)
        """NaN for the items that are there from the start."""

    def periods(self, repeats: bool) -> Iterator[Period]:
        """Without `repeats`, a user asks twice for an item only when little else is left."""
        seen = None if repeats else np.zeros(1 << (8 * self.requests).bit_length(), bool)
        user_bounds = self._bounds * min(len(self.cell), self.requests) // self.requests
        for n, (start, end) in enumerate(pairwise(self._bounds)):
            time = self._time(np.sort(self.random.uniform(start, end, end - start)))
            weights = self._weights(self._time(self._bounds)[n])
            user, item = np.full(end - start, -1), np.full(end - start, -1)
            debut_users = self._user_order[user_bounds[n] : user_bounds[n + 1]]
            debut_items = self._item_order[self._item_bounds[n] : self._item_bounds[n + 1]]
            places = self.random.permutation(end - start)
            user[places[: len(debut_users)]] = debut_users
            item[places[::-1][: len(debut_items)]] = debut_items
            self._fill(user, item, weights, seen)
            yield Period(time, user, item)

    def _time(self, row: Floats | Ints) -> Floats:
        """Rows come at a rate that peaks each evening."""
        return START + np.interp(row / self.requests, self._due, self._clock)

    def _weights(self, now: float) -> Floats:
        """The running sum of the items' weights, from 0."""
        weight, new = self._weight.copy(), np.flatnonzero(~np.isnan(self.release))
        age = (now - self.release[new]) / (_HALF_LIFE_SHARE * self.seconds)
        weight[new] *= np.where(age < 0, 0, _PREMIERE_BOOST * 0.5 ** np.abs(age))
        return np.concatenate([[0], np.cumsum(weight)])

    def _fill(self, user: Ints, item: Ints, weights: Floats, seen: Bools | None) -> None:
        """Draws the users and items that are not yet set; again for pairs that were `seen`."""
        free_user, free_item, rows = user < 0, item < 0, np.arange(len(user))
        for _ in range(_REDRAWS):
            drawn = rows[free_user[rows]]
            user[drawn] = np.searchsorted(
                self._activity, self.random.random(len(drawn)) * self._activity[-1]
            )
            drawn = rows[free_item[rows]]
            item[drawn] = self._draw_items(self.cell[user[drawn]], weights)
            if seen is None:
                return
            pair = (user[rows] * len(self.genre) + item[rows]).astype(np.uint64)
            place = (pair * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(24)) % np.uint64(len(seen))
            places, first = np.unique(place, return_index=True)
            rows = np.delete(rows, first[~seen[places]])
            seen[places] = True

    def _draw_items(self, cell: Ints, weights: Floats) -> Ints:
        """A genre by its weight and the cell's taste, then an item of it by weight."""
        edges = weights[np.searchsorted(self.genre, np.arange(GENRES + 1))]
        appeal = np.cumsum(self.taste * np.diff(edges), axis=1)
        genre_draw, item_draw = self.random.random((2, len(cell)))
        genre = np.count_nonzero(appeal[cell] <= (genre_draw * appeal[cell, -1])[:, None], axis=1)
        point = edges[genre] + item_draw * np.diff(edges)[genre]
        return np.minimum(np.searchsorted(weights, point, "right"), len(self.genre)) - 1
