"""The caches and links that a scheme plans for."""

from dataclasses import dataclass

import numpy as np

from cellcache.arrays import Floats, Ints

MACRO = 0

ORIGIN = -1
"""As a source. It also indexes the origin's row of `Network.byte_delay`."""


@dataclass(frozen=True)
class Network:
    """One macro station, which is station 0, and its small cells."""

    capacity: Ints
    """Bytes, per station."""
    size: Ints
    """Bytes, per item code."""
    cooperate: bool
    """Whether a small cell may fetch from another. The macro station's users never do."""
    link_rate: Floats
    """`[source, station]`: bytes a second that one cache may send to another; may be infinite."""
    byte_delay: Floats
    """`[source, station]`: seconds per byte up to the user. The last source is the origin."""
    origin_delay: float
    """Seconds that every request to the origin takes on top."""

    @property
    def stations(self) -> int:
        return len(self.capacity)

    @property
    def has_limits(self) -> bool:
        return bool(np.isfinite(self.link_rate).any())

    def routes(self, cells_first: bool = False) -> Ints:
        """`[station, step]`: the caches that a request tries in turn, padded with -1.

        Its own comes first. Other cells are tried from the quickest to the slowest.
        """
        routes = np.full((self.stations, self.stations), -1)
        routes[MACRO, 0] = MACRO
        for cell in range(1, self.stations):
            by_delay = np.argsort(self.byte_delay[1:-1, cell], kind="stable") + 1
            others = [other for other in by_delay if other != cell and self.cooperate]
            route = [cell, *others, MACRO] if cells_first else [cell, MACRO, *others]
            routes[cell, : len(route)] = route
        return routes
