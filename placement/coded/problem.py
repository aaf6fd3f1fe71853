"""What a coded scheme is given, and what it gives back."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.errors import InputError

OPTIMAL_GAP = 1e-7
"""A solution this close to its bound counts as optimal."""
_ALMOST_CERTAIN = 1 - 2.0**-53


@dataclass(frozen=True)
class Storage:
    """Room, in the unit of the sizes: one budget that the cells share, or one cache each."""

    room: Floats
    pool: Ints
    """For each cell, the entry of `room` that it draws on."""

    def __post_init__(self) -> None:
        if not (np.isfinite(self.room) & (self.room >= 0)).all():
            raise InputError("Storage must be finite and not negative.")

    @classmethod
    def shared(cls, budget: float, cells: int) -> Self:
        return cls(np.array([budget], dtype=float), np.zeros(cells, np.int64))

    @classmethod
    def fixed(cls, capacities: Floats | Ints) -> Self:
        return cls(np.array(capacities, dtype=float), np.arange(len(capacities)))

    @property
    def is_shared(self) -> bool:
        return len(self.room) == 1

    def even_split(self) -> Floats:
        """Each cell's room if every pool is divided equally."""
        return (self.room / np.bincount(self.pool))[self.pool]

    def used(self, fractions: Floats | Ints, sizes: Floats) -> Floats:
        return np.bincount(self.pool, fractions @ sizes).astype(float)

    def shrink(self, fractions: Floats, sizes: Floats) -> Floats:
        """Take a solver's rounding errors out of `fractions`, and fit them into the room."""
        fractions = np.where(fractions < 1e-12, 0, np.where(fractions > 1 - 1e-12, 1, fractions))
        used = self.used(fractions, sizes)
        over = used > self.room * (1 + 1e-12)
        scale = np.divide(self.room, used, out=np.ones_like(used), where=over)
        return fractions * scale[self.pool, None]


@dataclass(frozen=True)
class CodedProblem:
    sizes: Floats
    """`[file]`: s."""
    asked: Floats
    """`[cell, file]`: the chance that the cell asks for the file in one window, 1 - alpha."""
    storage: Storage

    def __post_init__(self) -> None:
        for name in ("sizes", "asked"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=float))
        if self.asked.shape != (len(self.storage.pool), len(self.sizes)):
            raise InputError("`asked` needs a row per cell of `storage` and a column per size.")
        if not ((self.asked >= 0) & (self.asked <= 1)).all():
            raise InputError("`asked` holds chances; each must be from 0 to 1.")
        if not (np.isfinite(self.sizes) & (self.sizes >= 0)).all():
            raise InputError("File sizes must be finite and not negative.")

    @property
    def cells(self) -> int:
        return len(self.asked)


@dataclass(frozen=True)
class Refill:
    """What a new placement starts from, and what it pays to change."""

    held: Floats
    """`[cell, file]`: the fractions stored now."""
    cost: float
    """Per unit of new packets, on the scale of one window's delivery cost."""


@dataclass(frozen=True)
class CodedSolution:
    fractions: Floats
    """`[cell, file]`: q, the share of a file's n packets that the cell stores."""
    reach: Floats
    """`[cell, file]`: lambda, the share that the cell has after fetching from its neighbours."""
    objective: float
    bound: float
    """No placement that the scheme allows has a lower objective."""

    @property
    def gap(self) -> float:
        return max(0.0, 1 - self.bound / self.objective) if self.objective > 0 else 0.0


def chance_asked(popularity: Floats, users_per_cell: Floats | Ints) -> Floats:
    """1 - alpha of equation (2)."""
    return -np.expm1(-request_rate(popularity) * np.asarray(users_per_cell)[:, None])


def request_rate(asked: Floats) -> Floats:
    """-log(alpha). Sums of it keep the digits that products of alpha lose near 1."""
    return np.where(asked < 1, -np.log1p(-np.minimum(asked, _ALMOST_CERTAIN)), 700.0)
