"""Features by name, and as the array that a regressor takes."""

from collections.abc import Iterable

import numpy as np

from cellcache.arrays import Floats

Features = dict[str, Floats]
"""Each feature's values by its name. The order is that of a stored network's inputs."""


def stack(features: Features) -> Floats:
    """`[feature, case]`, as a network takes it."""
    return np.array(list(features.values()), np.float32)


def named(names: Iterable[str], rows: Floats) -> Features:
    return dict(zip(names, rows, strict=True))
