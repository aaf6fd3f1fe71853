"""Fractional knapsacks: spend storage where a unit of it gains most."""

from typing import NamedTuple

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.placement.coded.problem import Refill

KEEPING_BONUS = 1e-9
"""Relative to the best gain. It settles ties for what is held, and keeps that while room lasts."""


class Steps(NamedTuple):
    """Files' gains, as pieces of concave functions of the fraction stored."""

    file: Ints
    top: Floats
    """The fraction at which the step ends."""
    length: Floats
    slope: Floats
    """The gain per unit stored."""

    @classmethod
    def of(cls, tops: Floats | float, slope: Floats, files: Ints) -> "Steps":
        """From arrays `[step, file]`, in which each step starts where the one before ends."""
        top = np.zeros((len(slope) + 1, len(files)))
        top[1:] = tops
        file = np.concatenate([files] * len(slope))
        return cls(file, top[1:].ravel(), (top[1:] - top[:-1]).ravel(), slope.ravel())

    def joined(self, other: "Steps") -> "Steps":
        return Steps._make(np.concatenate(pair) for pair in zip(self, other, strict=True))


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


def climb(steps: Steps, sizes: Floats, room: float, refill: Refill | None = None) -> Floats:
    """`[file]`: the best fractions for one cache."""
    file, top, length, slope = steps
    if refill is not None:
        new = np.minimum(np.maximum(top - refill.held[file], 0), length)
        bonus = KEEPING_BONUS * (slope.max(initial=0) or 1)
        file, length = np.concatenate([file, file]), np.concatenate([length - new, new])
        slope = np.concatenate([slope + bonus, slope - refill.cost])
    share = fill_by_slope(slope * (length > 0), length * sizes[file], file, room)
    return np.minimum(np.bincount(file, share * length, len(sizes)), 1.0)
