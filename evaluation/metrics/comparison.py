"""How sure the difference between two strategies is."""

import numpy as np
import pandas as pd

from cellcache.errors import InputError, unknown
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.metrics.ratios import ORIGIN_TOTALS, RATIOS, TOTALS
from cellcache.intervals import Difference, difference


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
    """
    known = (
        *RATIOS,
        *TOTALS,
        *(name for name in ORIGIN_TOTALS[1:] if name in first.record.metrics),
    )
    if figure not in known:
        raise unknown("metric", figure, known)
    if not 0 < confidence < 1:
        raise InputError(f"The confidence is {confidence}; give a share such as 0.95.")
    ours, theirs = _test_slots(first), _test_slots(second)
    if not ours[["slot", "requests"]].equals(theirs[["slot", "requests"]]):
        raise InputError("These outcomes are of different requests. Compare within one run.")
    part, whole = RATIOS.get(figure, (figure, None))
    gap = (ours[part] - theirs[part]).to_numpy(float)
    weight = ours[whole].to_numpy(float) if whole else np.full(len(gap), 1 / max(len(gap), 1))
    return difference(gap, weight, seed, confidence)


def _test_slots(outcome: Outcome) -> pd.DataFrame:
    slots = outcome.tables["slots"]
    return slots[slots["phase"] == "test"].reset_index(drop=True)
