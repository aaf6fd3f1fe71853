"""The part of a stock cache's rules that is not a list."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cellcache.arrays import Bools, Ints


@dataclass(frozen=True)
class Admission:
    """What a cache may store beside the items on its list."""

    everything: bool = False
    up_to_bytes: int = 0
    """Items of at most this size, if it is not 0."""

    @classmethod
    def of(cls, choices: Mapping[str, Any]) -> Self:
        """From a strategy's choices. One that does not steer stock caches admits its plan alone."""
        return cls(not choices.get("steers", True), choices.get("unlisted_up_to_bytes", 0))

    def allows(self, size: Ints) -> Bools:
        return self.everything | (np.maximum(size, 1) <= self.up_to_bytes)
