"""The direction in which Lagrange multipliers move, when their subgradients differ in scale."""

import numpy as np

from cellcache.arrays import Floats


class AdamDirection:
    """The recent mean of each subgradient over its recent size, as in Adam."""

    def __init__(self, momentum: float, square_memory: float, floor: float) -> None:
        self._momentum, self._square_memory, self._floor = momentum, square_memory, floor
        self._mean: Floats = np.zeros(1)
        self._square: Floats = np.zeros(1)

    def follow(self, subgradient: Floats) -> Floats:
        """Take in one more subgradient, and return the direction. Its entries are about 1."""
        momentum, memory = self._momentum, self._square_memory
        self._mean = momentum * self._mean + (1 - momentum) * subgradient
        self._square = memory * self._square + (1 - memory) * subgradient**2
        return self._mean / (np.sqrt(self._square) + self._floor)
