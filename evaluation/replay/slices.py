"""A log as nginx's `slice` sees it: each slice of an item is asked for and stored on its own."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cellcache.arrays import Floats, Ints, ranges
from cellcache.datasets.trace import Trace
from cellcache.errors import InputError
from cellcache.evaluation.metrics.sums import Found, OriginUse, Served
from cellcache.evaluation.replay.server import slices_touched
from cellcache.placement.network import ORIGIN, Network
from cellcache.units import format_bytes

_MOST_SLICES = 40_000_000
"""They are all in memory, at about 150 bytes each."""


@dataclass(frozen=True)
class Sliced:
    trace: Trace
    network: Network
    row: Ints
    """For each request for a slice, its row in the log."""
    used: Floats
    """The bytes of the slice that the user gets."""

    @classmethod
    def of(cls, trace: Trace, network: Network) -> Self:
        assert network.server is not None
        length, size = network.server.slice_bytes, trace.catalog.size
        per_item = -(-size // length)
        start, first, count = slices_touched(trace, length)
        if (total := max(count.sum(), per_item.sum())) > _MOST_SLICES:
            raise InputError(
                f"In slices of {format_bytes(length)} (stock.slice), the log has {total:,} of "
                "them, which is too many. Raise stock.slice, or take a quick_look."
            )
        item_of, row = (np.repeat(np.arange(len(x)), x) for x in (per_item, count))
        offset = ranges(np.zeros_like(per_item), per_item) * length
        catalog = replace(
            trace.catalog.part(item_of), size=np.minimum(size[item_of] - offset, length)
        )
        code = ranges((np.cumsum(per_item) - per_item)[trace.item] + first, count)
        end = start + trace.asked_bytes(slice(None), size)
        used = np.minimum(end[row], offset[code] + length) - np.maximum(start[row], offset[code])
        return cls(
            replace(trace.select(row), item=code.astype(np.int32), part=None, catalog=catalog),
            replace(network, size=catalog.size, server=replace(network.server, slice_bytes=0)),
            row,
            used.astype(float),
        )

    def by_request(self, served: Served) -> Served:
        """A request is a hit if all of its slices are."""
        assert served.origin is not None
        first = np.flatnonzero(np.diff(self.row, prepend=-1))
        is_hit = served.source != ORIGIN
        hit_share = np.add.reduceat(is_hit.astype(float), first) / np.diff(
            first, append=len(is_hit)
        )
        asked, cached = (np.add.reduceat(x, first) for x in (self.used, self.used * is_hit))
        found = np.maximum.reduceat(served.origin.found, first)
        found[(hit_share < 1) & (found == Found.REVALIDATED)] = Found.NOTHING_STALE
        use = OriginUse(
            np.add.reduceat(served.origin.fetched, first),
            np.add.reduceat(served.origin.requests, first, dtype=np.int32),
            found,
        )
        source = np.where(hit_share == 1, served.source[first], ORIGIN).astype(np.int32)
        share = np.where(asked > 0, cached / np.maximum(asked, 1), hit_share)
        return Served(0, source, cached_share=share, origin=use)
