"""The periods between plans, and weighted samples of periods and of cells."""

from typing import NamedTuple

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace


class Periods(NamedTuple):
    """Those that have requests. The first is not scored, and only fills the caches."""

    bounds: Ints
    """The first row of each, before which its plan is made, and then the end of the last."""
    plan_times: Floats
    """When each plan is made: at the end of the period of the request before it."""

    @property
    def scored_requests(self) -> Ints:
        return np.diff(self.bounds[1:])


def whole_periods(trace: Trace, first: int, end: int, seconds: int) -> Periods | None:
    """Counted from the slot that starts at row `first`, and over by row `end`."""
    time = trace.time
    start = float(time[first])
    if trace.slots.seconds:
        start = min(start, float(trace.slots.starts(trace.slot[first : first + 1])[0]))
    number = (time[first:end] - start) // seconds
    # The period of the last row is cut short, so that row's bound is the end.
    bounds = first + np.flatnonzero(np.diff(number, prepend=-1))
    if len(bounds) < 2:
        return None
    earlier_start = start + min((time[first - 1] - start) // seconds, -1) * seconds
    earlier_row = max(int(np.searchsorted(time[:first], earlier_start)), 1)
    bounds = np.append(earlier_row, bounds)
    plan_times = start + ((time[bounds[:-1] - 1] - start) // seconds + 1) * seconds
    return Periods(bounds, plan_times)


def weighted_sample(claims: Floats, count: int, random: np.random.Generator) -> tuple[Ints, Floats]:
    """`count` places, with chances in proportion to their positive `claims`, and their weights.

    A weight is 1 over the chance, so a weighted sum over the sample is unbiased for the sum over
    all (Horvitz and Thompson), whatever the claims were made from.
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
