"""Fractional knapsacks: spend storage where a unit of it gains most."""

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.placement.coded.problem import Refill

KEEPING_BONUS = 1e-9
"""Relative to the best gain. It settles ties for what is held, and keeps that while room lasts."""


def fill_by_slope(slope: Floats, weight: Floats, owner: Ints, room: float) -> Floats:
    """The share taken of each step. One owner's steps of equal slope are taken together."""
    useful = np.flatnonzero(slope > 0)
    order = useful[np.argsort(-slope[useful])]
    fitting = int(np.searchsorted(np.cumsum(weight[order]), room, side="right"))
    if fitting == len(order):
        return (slope > 0).astype(float)
    last_slope = slope[order[fitting]]
    share = (slope > last_slope).astype(float)
    tied = np.flatnonzero(slope == last_slope)
    need = np.bincount(owner[tied], weight[tied])
    left = room - (share * weight).sum() - (np.cumsum(need) - need)
    taken = np.divide(np.clip(left, 0, need), need, out=np.ones_like(need), where=need > 0)
    share[tied] = taken[owner[tied]]
    return share


def climb(
    tops: Floats, slope: Floats, sizes: Floats, room: float, refill: Refill | None = None
) -> Floats:
    """`[file]`: the best fractions for one cache, where each file's gain is concave in steps.

    Step i of a file ends at the fraction `tops[i, file]` and gains `slope[i, file]` a unit.
    """
    tops = np.broadcast_to(tops, slope.shape)
    length = np.diff(tops, axis=0, prepend=0)
    if refill is not None:
        new = np.clip(tops - refill.held, 0, length)
        bonus = KEEPING_BONUS * (slope.max(initial=0) or 1)
        length = np.concatenate([length - new, new])
        slope = np.concatenate([slope + bonus, slope - refill.cost])
    steps = np.flatnonzero((length > 0) & (slope > 0))
    file, length = steps % max(len(sizes), 1), length.ravel()[steps]
    share = fill_by_slope(slope.ravel()[steps], length * sizes[file], file, room)
    return np.minimum(np.bincount(file, share * length, len(sizes)), 1.0)
