"""Mixtures of two forecasts, and the weight under which the requests were likeliest."""

import numpy as np

from cellcache.arrays import Floats

_WEIGHTS = np.array([0, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 1])


def mixed(weight: float | Floats, first: Floats, second: Floats) -> Floats:
    return weight * first + (1 - weight) * second


class Likelihood:
    """Of the requests so far, for each of some weights of the first forecast."""

    def __init__(self) -> None:
        self._sums = np.zeros(len(_WEIGHTS))

    def add_choices(self, first: Floats, second: Floats) -> None:
        """Take in requests to which the forecasts, whose totals agree, gave these rates."""
        self._sums += np.log(mixed(_WEIGHTS[:, None], first, second) + 1e-12).sum(axis=1)

    def best(self, otherwise: float) -> float:
        """`otherwise`, until the forecasts have differed."""
        return float(_WEIGHTS[self._sums.argmax()]) if np.ptp(self._sums) > 1e-4 else otherwise
