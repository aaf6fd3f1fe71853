"""How far to trust the networks over plain counts, judged on forecasts made before the fact."""

from dataclasses import dataclass

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.models.outlook import locate

_TRUST = np.array([0, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 1])


def mixed(trust: float | Floats, learned: Floats, counted: Floats) -> Floats:
    return trust * learned + (1 - trust) * counted


@dataclass(frozen=True)
class Rivals:
    """Both forecasts of one slot: the networks' first, then that of the counts."""

    row: int
    pool: Ints
    shares: tuple[Floats, Floats]
    """`[station, item]`, summing to 1 over the pool."""
    loads: tuple[Floats, Floats]
    """`[station, in the pool or not]`."""


class Trial:
    """The likelihood of the requests under each degree of trust, for shares and loads apart."""

    def __init__(self) -> None:
        self._likelihood = np.zeros((2, len(_TRUST)))

    def add(self, rivals: Rivals, later: Trace) -> None:
        item, station = later.item[rivals.row :], later.station[rivals.row :]
        place = locate(rivals.pool, item)
        listed = place >= 0
        asked = (shares[station[listed], place[listed]] for shares in rivals.shares)
        self._likelihood[0] += np.log(mixed(_TRUST[:, None], *asked) + 1e-12).sum(axis=1)
        known = item < later.catalog.known_before(rivals.row)
        observed = np.bincount((2 * station + ~listed)[known], minlength=rivals.loads[0].size)
        loads = mixed(_TRUST[:, None], *(load.ravel() for load in rivals.loads))
        self._likelihood[1] += np.log(loads + 1e-12) @ observed - loads.sum(axis=1)

    def verdict(self) -> Floats | None:
        """The best trust in the shares and in the loads, once there is evidence."""
        return _TRUST[self._likelihood.argmax(axis=1)] if self._likelihood.any() else None
