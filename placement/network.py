"""The caches and links that a scheme plans for."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cellcache.arrays import Floats, Ints

if TYPE_CHECKING:
    from cellcache.placement.server import Server

MACRO = 0

ORIGIN = -1
"""As a source. It also indexes the origin's row of `Network.byte_delay`."""
OWN_ROW = 1
"""In a `SparseNetwork`, the row of `byte_delay` for a small cell's own cache."""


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
    server: "Server | None" = None
    """How its caches treat stale copies and ranges. None: items never expire, in plain stores."""

    @property
    def stations(self) -> int:
        return len(self.capacity)

    @property
    def has_limits(self) -> bool:
        return bool(np.isfinite(self.link_rate).any())

    @property
    def sources(self) -> Ints:
        """`[row, station]`: the source that each entry of `byte_delay` is for."""
        sources = np.append(np.arange(self.stations), ORIGIN)
        return np.broadcast_to(sources[:, None], (len(sources), self.stations))

    def source_rows(self, source: Ints) -> Ints:
        """The reverse of `sources`. The origin's row stays `ORIGIN`, which is the last."""
        return source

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


@dataclass(frozen=True)
class SparseNetwork(Network):
    """So many cells that only the links in use are kept. The cells do not cooperate.

    `byte_delay` has three rows, as `sources` says, and no link has a limit.
    """

    @property
    def sources(self) -> Ints:
        own = np.arange(self.stations)
        return np.array([np.full_like(own, MACRO), own, np.full_like(own, ORIGIN)])

    def source_rows(self, source: Ints) -> Ints:
        return np.minimum(source, OWN_ROW)

    def routes(self, cells_first: bool = False) -> Ints:
        routes = np.column_stack([np.arange(self.stations), np.full(self.stations, MACRO)])
        routes[MACRO, 1] = -1
        return routes
