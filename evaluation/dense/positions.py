"""Where users are within their cells."""

from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

from cellcache.arrays import Floats
from cellcache.datasets.trace import Trace


def on_disc(uniform: Floats) -> NDArray[np.complex128]:
    """Points spread evenly over the unit disc, from `[point, 2]` numbers between 0 and 1."""
    return np.sqrt(uniform[:, 0]) * np.exp(2j * np.pi * uniform[:, 1])


def user_positions(trace: Trace, seed: int) -> NDArray[np.complex128]:
    """Per user, in cell radii from the station. They depend on the seed and the id alone."""
    digests = b"".join(
        blake2b(f"{seed}:{user}".encode(), digest_size=8).digest()
        for user in trace.user_ids.to_pylist()
    )
    return on_disc(np.frombuffer(digests, "<u4").reshape(-1, 2) / 2**32)
