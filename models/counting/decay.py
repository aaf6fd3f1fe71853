"""Counts that fade, at a cost that depends on the events and not on the number of keys."""

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.models.outlook import largest, union

_EPOCH_HALF_LIVES = 64


class DecayedCounts:
    """Per key, the sum over its events of `2 ** -(age / half_life)`.

    Old events are not faded: new ones weigh more. Every 64 half-lives all is scaled down by a
    power of two, which is exact, so the counts do not depend on how events were batched.
    """

    def __init__(self, keys: int, half_life: float, dtype: type = np.float64) -> None:
        self.half_life = half_life
        self.unscaled: Floats = np.zeros(keys, dtype)
        """Proportional to the counts."""
        self.scale = 1.0
        self._unscaled_total = 0.0
        self._epoch = 0

    def add(self, keys: Ints, clock: Ints, now: int) -> None:
        """Count an event for each key, at its time on the `clock`. `now` never falls."""
        elapsed = now / self.half_life
        epoch = int(elapsed // _EPOCH_HALF_LIVES)
        if epoch > self._epoch:
            shrink = 2.0 ** (_EPOCH_HALF_LIVES * (self._epoch - epoch))
            self.unscaled *= shrink
            self._unscaled_total *= shrink
            self._epoch = epoch
        origin = epoch * _EPOCH_HALF_LIVES
        weights = np.exp2(clock / self.half_life - origin)
        np.add.at(self.unscaled, keys, weights.astype(self.unscaled.dtype, copy=False))
        self._unscaled_total += float(weights.sum())
        self.scale = 2.0 ** (origin - elapsed)

    def __getitem__(self, keys: Ints | slice) -> Floats:
        return self.unscaled[keys] * self.scale

    @property
    def total(self) -> float:
        return self._unscaled_total * self.scale


class Leaders:
    """The keys with the highest counts. Fading keeps the order, so only events can change them."""

    def __init__(self, counts: DecayedCounts) -> None:
        self._counts = counts
        self._keys: Ints = np.arange(0)
        self._size = 0
        self._known = 0

    def update(self, counted: Ints, known: int) -> None:
        """The keys `counted` have had events, and those below `known` may lead."""
        if self._size:
            contenders = union(self._keys, counted, np.arange(self._known, known))
            self._keys = contenders[largest(self._counts.unscaled[contenders], self._size)]
        self._known = known

    def top(self, count: int) -> Ints:
        if count > self._size:
            self._size = count
            self._keys = largest(self._counts.unscaled[: self._known], count)
        return self._keys[largest(self._counts.unscaled[self._keys], count)]
