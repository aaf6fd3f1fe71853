"""How far to trust the networks over plain counts, judged on forecasts made before the fact."""

from dataclasses import dataclass

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.models.learning.networks import Mixture
from cellcache.models.outlook import locate

_TRUST = np.array([0, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 1])


def _mixed(trust: float | Floats, learned: Floats, counted: Floats) -> Floats:
    return trust * learned + (1 - trust) * counted


@dataclass(frozen=True)
class Rivals:
    """Two forecasts for one pool of items."""

    pool: Ints
    learned: Mixture
    counted: Mixture

    def blended(self, in_shares: float, in_loads: float) -> Mixture:
        """With this much trust in the networks."""
        learned, counted = self.learned, self.counted
        return Mixture(
            _mixed(in_shares, learned.shares, counted.shares),
            _mixed(in_shares, learned.steady_shares, counted.steady_shares),
            _mixed(in_loads, learned.loads, counted.loads),
        )


class Trial:
    """The likelihood of the requests under each degree of trust, for shares and loads apart."""

    def __init__(self) -> None:
        self._likelihood = np.zeros((2, len(_TRUST)))

    def add(self, rivals: Rivals, later: Trace, first: int) -> None:
        """Judge by the slot that starts at row `first` and ends `later`."""
        both = (rivals.learned, rivals.counted)
        item, station = later.item[first:], later.station[first:]
        place = locate(rivals.pool, item)
        listed = place >= 0
        asked = (rival.shares[station[listed], place[listed]] for rival in both)
        self._likelihood[0] += np.log(_mixed(_TRUST[:, None], *asked) + 1e-12).sum(axis=1)
        known = item < later.catalog.known_before(first)
        observed = np.bincount((2 * station + ~listed)[known], minlength=rivals.learned.loads.size)
        loads = _mixed(_TRUST[:, None], *(rival.loads.ravel() for rival in both))
        self._likelihood[1] += np.log(loads + 1e-12) @ observed - loads.sum(axis=1)

    def verdict(self) -> Floats | None:
        """The best trust in the shares and in the loads, once there is evidence."""
        return _TRUST[self._likelihood.argmax(axis=1)] if self._likelihood.any() else None
