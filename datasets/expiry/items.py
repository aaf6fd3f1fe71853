"""Each item's lifetime and rate of change, as a catalogue holds them."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np

from cellcache.arrays import Floats, Ints

ITEM_COLUMNS = ("lifetime", "change_rate", "source", "stated")


class Source(IntEnum):
    """Where a lifetime comes from. The first that has one holds."""

    CATALOGUE = 0
    RULES = 1
    HEADERS = 2
    RESULTS = 3
    NEIGHBOURS = 4
    DEFAULT = 5


@dataclass(frozen=True)
class Expiry:
    """By item, from the whole log. The replay takes it for the truth; a plan must not read it."""

    lifetime: Floats
    """Seconds for which a copy is fresh: up to infinity, or `UNSTORABLE`."""
    change_rate: Floats
    """Changes a second."""
    source: Ints
    stated: Floats
    """The lifetime that the origin last stated, in a log or to `warm`; NaN if it never did."""
    software: str = "nginx"
    """The server whose words the log's results are."""
    revalidates: bool | None = None
    """Whether that server asks the origin if a stale copy is still good; None if unknown."""

    def part(self, items: Ints) -> Self:
        return replace(self, **{name: getattr(self, name)[items] for name in ITEM_COLUMNS})

    def grown(self, items: int) -> Self:
        """With new items at the end, of which nothing is known."""
        blanks = {"lifetime": np.inf, "change_rate": 0, "source": Source.DEFAULT, "stated": np.nan}
        added = (0, items - len(self.lifetime))
        columns: dict[str, Any] = {
            name: np.pad(getattr(self, name), added, constant_values=blank)
            for name, blank in blanks.items()
        }
        return replace(self, **columns)

    @classmethod
    def empty(cls, software: str = "nginx") -> Self:
        return cls(np.empty(0), np.empty(0), np.empty(0, np.int8), np.empty(0), software)
