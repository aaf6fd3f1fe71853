"""The periods between plans, and weighted samples of periods and of cells."""

from typing import NamedTuple

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace


class Periods(NamedTuple):
    """Those that have requests."""

    bounds: Ints
    """The first row of each, and then the end of the last. A plan is made before each of these."""
    plan_times: Floats
    """When each plan is made: at the end of the period of the request before it."""


def whole_periods(trace: Trace, first: int, seconds: int, most_rows: int) -> Periods | None:
    """From the slot that starts at row `first` on: those within `most_rows`, and at least one."""
    time = trace.time
    start = float(time[first])
    if trace.slots.seconds:
        start = min(start, float(trace.slots.starts(trace.slot[first : first + 1])[0]))
    first_end = start + ((time[first] - start) // seconds + 1) * seconds
    second = int(np.searchsorted(time, first_end))
    # The log's end cuts its last period short.
    if second == len(trace):
        return None
    number = (time[second : max(first + most_rows, second + 1)] - start) // seconds
    bounds = np.append(first, second + np.flatnonzero(np.diff(number, prepend=-1)))
    return Periods(bounds, start + ((time[bounds - 1] - start) // seconds + 1) * seconds)


def weighted_sample(claims: Floats, count: int, random: np.random.Generator) -> tuple[Ints, Floats]:
    """`count` places, with chances in proportion to their positive `claims`, and their weights.

    A weight is 1 over the chance, so a weighted sum over the sample is unbiased for the sum over
    all (Horvitz and Thompson), whatever the claims were made from. The sample is systematic: it
    is spread evenly over the order of the places.
    """
    if count >= len(claims):
        return np.arange(len(claims)), np.ones(len(claims))
    is_certain = np.zeros(len(claims), bool)
    while True:
        scale = (count - is_certain.sum()) / claims[~is_certain].sum()
        chances = np.where(is_certain, 1.0, claims * scale)
        if chances.max() <= 1:
            break
        is_certain |= chances > 1
    steps = np.floor(np.cumsum(chances) + random.random())
    chosen = np.flatnonzero(np.diff(steps, prepend=0))
    return chosen, 1 / chances[chosen]
