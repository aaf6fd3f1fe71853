"""Problem 1, with its files in the order in which they deserve room."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.placement.probabilistic.closed_form import ClosedForm


@dataclass(frozen=True)
class Problem:
    """The files that are asked for, by falling popularity per unit of size.

    With unequal sizes, (6a) bounds the expected size of what a helper stores.
    """

    form: ClosedForm
    popularity: Floats
    """May sum to less than 1: other requests go to the macro station."""
    size: Floats
    capacity: float
    position: Ints
    """Where each file stands in the caller's order."""

    @classmethod
    def of(cls, form: ClosedForm, popularity: Floats, size: Floats, capacity: float) -> Self:
        worth = popularity / size
        asked = np.flatnonzero(worth > 1e-100)  # which keeps ratios of worths finite
        order = asked[np.argsort(-worth[asked], kind="stable")]
        return cls(form, popularity[order], size[order], capacity, order)

    def __len__(self) -> int:
        return len(self.popularity)

    @cached_property
    def worth(self) -> Floats:
        return self.popularity / self.size

    @cached_property
    def cost(self) -> Floats:
        """Size per unit of popularity. It rises, as `numpy.searchsorted` needs."""
        return 1 / self.worth

    @cached_property
    def size_before(self) -> Floats:
        """The size of the first 0, 1, ..., all files."""
        return np.concatenate([[0], np.cumsum(self.size)])

    @cached_property
    def popularity_before(self) -> Floats:
        return np.concatenate([[0], np.cumsum(self.popularity)])

    @property
    def is_trivial(self) -> bool:
        """Whether there is no room or nothing to store."""
        return self.capacity == 0 or len(self) == 0

    def offloading(self, chance: Floats) -> float:
        return self.form.offloading(self.popularity, chance)

    def head(self, files: int) -> Self:
        kept = {name: getattr(self, name)[:files] for name in ("popularity", "size", "position")}
        return replace(self, **kept)

    def in_given_order(self, chance: Floats, files: int) -> Floats:
        spread = np.zeros(files)
        spread[self.position] = chance
        return spread
