"""Adds the items that a forecast left out, so that a large cache has enough to choose from."""

from dataclasses import replace

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.models.counting.popularity import Popularity
from cellcache.models.outlook import Outlook


class Tail:
    """Spreads an outlook's unlisted requests by the network's decayed counts."""

    def __init__(self, cover_bytes: int) -> None:
        self._cover_bytes = cover_bytes
        self._popularity: Popularity | None = None
        self._rows = 0

    def extend(self, outlook: Outlook, past: Trace) -> Outlook:
        """`outlook` with the leading `cover_bytes` of items, by count and by count per byte."""
        known = past.catalog.known_before(len(past))
        if self._cover_bytes <= 0 or len(outlook.items) >= known:
            return outlook
        size = past.catalog.size[:known]
        equal_sizes = size.min() == size.max()
        if equal_sizes and len(outlook.items) * int(size[0]) >= self._cover_bytes:
            return outlook
        shares = self._shares(past, outlook.memory, known)
        wanted = self._leading(shares, size)
        if not equal_sizes:
            wanted |= self._leading(shares / np.maximum(size, 1), size)
        wanted[outlook.items] = True
        shares[outlook.items] = 0
        items = np.flatnonzero(wanted)
        return _merged(outlook, items, shares[items] / shares.sum())

    def _shares(self, past: Trace, half_life: float, known: int) -> Floats:
        counted = self._popularity
        if counted is None or counted.network.half_life != half_life or self._rows > len(past):
            counted = self._popularity = Popularity(past, half_life, local=False)
        counted.observe(past)
        self._rows = len(past)
        return counted.shares(slice(known))

    def _leading(self, score: Floats, size: Ints) -> Bools:
        # The top bits of a positive float rise with it: a histogram of them saves a sort.
        band = score.astype(np.float32).view(np.int32) >> 18
        band = band.max() - band
        covered = np.cumsum(np.bincount(band, weights=size))
        return band <= np.searchsorted(covered, self._cover_bytes)


def _merged(outlook: Outlook, items: Ints, tail_shares: Floats) -> Outlook:
    listed = np.searchsorted(items, outlook.items)

    def with_tail(head: Floats, unlisted: Floats) -> Floats:
        whole = np.outer(unlisted.astype(head.dtype), tail_shares.astype(head.dtype))
        whole[:, listed] = head
        return whole

    requests = steady = with_tail(outlook.requests, outlook.unlisted)
    if outlook.steady is not outlook.requests:
        steady = with_tail(outlook.steady, outlook.steady_unlisted)
    left = max(1 - float(tail_shares.sum()), 0.0)
    return replace(
        outlook,
        items=items,
        requests=requests,
        steady=steady,
        unlisted=outlook.unlisted * left,
        steady_unlisted=outlook.steady_unlisted * left,
    )
