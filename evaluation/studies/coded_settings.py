"""The networks of the coded study: demand as in Liao et al.'s Section VI, or from a log."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellcache.arrays import Bools, Floats
from cellcache.datasets.trace import Trace
from cellcache.placement.coded.clusters import MACRO_COEFFICIENT, Layout
from cellcache.placement.coded.problem import CodedProblem, Storage, chance_asked

GRID_CELLS = 28
_RADIUS_KM = 0.4
_CELL_RADIUS_KM = 0.04
_WINDOWS = 40
_REQUESTS_PER_CELL = 5
"""In one window, on average. The paper's cells have from 0 to 10 users."""


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Consecutive requests of a log's busiest cells. As in the paper, their popularity is known."""

    sizes: Floats
    """In MB."""
    asks: Bools
    """`[window, cell, file]`."""

    @classmethod
    def of(cls, log: Trace, seed: int, most_files: int) -> Self:
        random, load = np.random.default_rng([seed, 5]), np.bincount(log.station)
        cells = np.argsort(-load, kind="stable")[: min(np.count_nonzero(load), GRID_CELLS)]
        rows = np.flatnonzero(np.isin(log.station, cells))
        length = min(_WINDOWS * _REQUESTS_PER_CELL * len(cells), len(rows))
        rows = rows[random.integers(len(rows) - length + 1) :][:length]
        items, file, counts = np.unique(log.item[rows], return_inverse=True, return_counts=True)
        asks = np.zeros((_WINDOWS, len(load), len(items)), bool)
        asks[np.arange(length) * _WINDOWS // length, log.station[rows], file] = True
        top = np.argsort(-counts, kind="stable")[:most_files]
        # A log has no positions, so its cells take the grid's at random.
        return cls(log.catalog.size[items[top]] / 1e6, asks[:, random.permutation(cells)][..., top])

    def multicast_load(self, fractions: Floats) -> float:
        """Per window, counted on the requests. (4) takes the cells to ask independently."""
        return float((self.asks * (1 - fractions)).max(axis=1).mean(axis=0) @ self.sizes)


@dataclass(frozen=True)
class Setting:
    """Each quantity has its own random stream, so a sweep changes nothing but its own."""

    seed: int
    cells: int
    files: int
    cache_share: float
    skewness: float | None = None
    users: int | None = None
    file_size: float | None = None
    macro_coefficient: float = MACRO_COEFFICIENT
    on_grid: bool = False
    excerpt: Excerpt | None = None
    """Takes the place of the drawn files and users."""

    def problem(self) -> CodedProblem:
        if self.excerpt:
            sizes, asked = self.excerpt.sizes, self.excerpt.asks.mean(axis=0)
        else:
            sizes, asked = self._drawn()
        budget = self.cache_share * self.cells * sizes.sum()
        return CodedProblem(sizes, asked, Storage.shared(budget, self.cells))

    def _drawn(self) -> tuple[Floats, Floats]:
        size, skew, users, rank = (np.random.default_rng([self.seed, n]) for n in range(4))
        sizes = _given_or(self.file_size, size.uniform(0, 500, self.files))
        skewness = _given_or(self.skewness, skew.uniform(0, 2, self.cells))
        ranks = np.array([rank.permutation(self.files) + 1.0 for _ in range(self.cells)])
        weights = ranks ** -skewness[:, None]
        popularity = weights / weights.sum(axis=1, keepdims=True)
        per_cell = _given_or(self.users, 1.0 * users.integers(0, 11, self.cells))
        return sizes, chance_asked(popularity, per_cell)

    def layout(self) -> Layout:
        positions = _grid()[: self.cells] if self.on_grid else _scattered(self.cells, self.seed)
        return Layout(positions, self.macro_coefficient)


def _given_or(value: float | None, drawn: Floats) -> Floats:
    return drawn if value is None else np.full(len(drawn), float(value))


def _scattered(cells: int, seed: int) -> Floats:
    """Uniform in the macro cell, without overlapping coverage."""
    random, positions = np.random.default_rng([seed, 4]), np.empty((0, 2))
    while len(positions) < cells:
        spot = random.uniform(-_RADIUS_KM, _RADIUS_KM, 2)
        apart = (np.hypot(*(positions - spot).T) >= 2 * _CELL_RADIUS_KM).all()
        if apart and np.hypot(*spot) <= _RADIUS_KM:
            positions = np.vstack([positions, spot])
    return positions


def _grid() -> Floats:
    """A square grid of pitch R/3 has exactly the paper's 28 points around the macro station."""
    steps = [(x, y) for x in range(-3, 4) for y in range(-3, 4) if 0 < x * x + y * y <= 9]
    return np.array(steps) * _RADIUS_KM / 3
