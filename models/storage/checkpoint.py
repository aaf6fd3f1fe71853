"""A forecaster's counts on disk, so that an update goes through the latest requests only.

They follow from the log, so a checkpoint that is missing or does not fit costs nothing but time.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from cellcache.datasets.trace import Trace
from cellcache.errors import InputError
from cellcache.models.forecaster import STATE, Forecaster, Weights, prefixed
from cellcache.models.settings import ModelSettings
from cellcache.models.storage.arrays_file import load_arrays, save_arrays
from cellcache.models.storage.manifest import read_manifest, write_manifest

_COUNTS = "counts.npz"
_REVIEWED_SHARE, _MOST_REVIEWED_AGAIN, _FEWEST_SLOTS = 0.05, 50_000, 4


def first_reviewed_row(past: Trace, learned_rows: int) -> int:
    """A warm start goes over the new rows, some that it had learned from, and a few slots."""
    since = max(int(learned_rows * (1 - _REVIEWED_SHARE)), learned_rows - _MOST_REVIEWED_AGAIN)
    return min(since, int(past.slot_bounds[-_FEWEST_SLOTS - 1 :][0]))


def checkpoint_row(trace: Trace, learned_rows: int) -> int:
    """The latest start of a slot from which every step of the next update can go on."""
    first = first_reviewed_row(trace, learned_rows)
    return int(trace.slot_bounds[np.searchsorted(trace.slot_bounds, first, "right") - 1])


@dataclass(frozen=True)
class Checkpoint:
    rows: int = 0
    counts: Weights = field(default_factory=dict)

    @classmethod
    def of(cls, forecaster: Forecaster) -> Self:
        """Save it before the forecaster goes on, since its arrays are the forecaster's own."""
        return cls(len(forecaster.past), forecaster.state())

    @classmethod
    def load(cls, folder: Path, trace: Trace) -> Self:
        try:
            return cls(read_manifest(folder, trace)["rows"], load_arrays(folder / _COUNTS))
        except InputError:
            return cls()

    def save(self, folder: Path, trace: Trace) -> None:
        if self.counts:
            folder.mkdir(parents=True, exist_ok=True)
            save_arrays(folder / _COUNTS, self.counts)
            write_manifest(folder, trace.head(self.rows), {})

    def is_due(self, row: int, settings: ModelSettings) -> bool:
        """Whether one at `row` would spare enough counting to be worth writing."""
        return row - self.rows >= settings.forecast.history

    def with_weights(self, weights: Weights, past: Trace) -> Weights:
        """As a forecaster takes them that starts after `past`."""
        return weights | prefixed(STATE, self.counts if self.rows <= len(past) else {})
