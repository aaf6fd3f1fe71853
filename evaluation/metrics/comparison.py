"""How sure the difference between two strategies is."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellcache.arrays import Floats
from cellcache.errors import InputError, unknown
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.metrics.tables import RATIOS, TOTALS

_RESAMPLES = 2000


@dataclass(frozen=True)
class Difference:
    """The first strategy's metric less the second's, over the test phase."""

    estimate: float
    low: float | None
    """None, like `high`, where the test phase has too few slots to tell."""
    high: float | None


def compare(
    first: Outcome,
    second: Outcome,
    figure: str = "hit_ratio",
    *,
    seed: int = 0,
    confidence: float = 0.95,
) -> Difference:
    """The metric `figure` of `first` less that of `second`, with its `confidence` interval.

    The interval is from a paired circular block bootstrap of the slots, drawn with `seed`.
    Neighbouring slots share users and contents, so they are drawn in blocks, as long as the
    cube root of their number.
    """
    if figure not in (*RATIOS, *TOTALS):
        raise unknown("metric", figure, (*RATIOS, *TOTALS))
    if not 0 < confidence < 1:
        raise InputError(f"The confidence is {confidence}; give a share such as 0.95.")
    ours, theirs = _test_slots(first), _test_slots(second)
    if not ours[["slot", "requests"]].equals(theirs[["slot", "requests"]]):
        raise InputError("These outcomes are of different requests. Compare within one run.")
    part, whole = RATIOS.get(figure, (figure, None))
    gap = (ours[part] - theirs[part]).to_numpy(float)
    weight = ours[whole].to_numpy(float) if whole else np.full(len(gap), 1 / max(len(gap), 1))
    estimate = float(gap.sum() / (weight.sum() or 1))
    if len(gap) < 4:
        return Difference(estimate, None, None)
    length = round(len(gap) ** (1 / 3))
    gaps, weights = _block_sums(gap, length), _block_sums(weight, length)
    rng = np.random.default_rng(seed)
    starts = rng.integers(len(gap), size=(_RESAMPLES, round(len(gap) / length)))
    resampled = gaps[starts].sum(axis=1) / np.maximum(weights[starts].sum(axis=1), 1e-9)
    low, high = np.quantile(resampled, [(1 - confidence) / 2, (1 + confidence) / 2])
    return Difference(estimate, float(low), float(high))


def _test_slots(outcome: Outcome) -> pd.DataFrame:
    slots = outcome.tables["slots"]
    return slots[slots["phase"] == "test"].reset_index(drop=True)


def _block_sums(values: Floats, length: int) -> Floats:
    """The sum of the block that starts at each slot, wrapping around."""
    return np.sum([np.roll(values, -shift) for shift in range(length)], axis=0)
