"""Confidence intervals for sums over a log, whose neighbouring parts are not independent."""

from dataclasses import dataclass

import numpy as np

from cellcache.arrays import Floats

_RESAMPLES = 2000


@dataclass(frozen=True)
class Difference:
    estimate: float
    low: float | None
    """None, like `high`, where there are too few parts to tell."""
    high: float | None


def difference(gap: Floats, weight: Floats, seed: int = 0, confidence: float = 0.95) -> Difference:
    """The sum of `gap` over that of `weight`, by a circular block bootstrap of the parts.

    Neighbouring parts share users and contents, so they are drawn in blocks, as long as the cube
    root of their number.
    """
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


def _block_sums(values: Floats, length: int) -> Floats:
    """The sum of the block that starts at each part, wrapping around."""
    return np.sum([np.roll(values, -shift) for shift in range(length)], axis=0)
