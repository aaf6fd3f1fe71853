"""Cells of some number of people, and how much a cell's own counts say about its next requests."""

from collections.abc import Sequence

import numpy as np

from cellcache.arrays import Floats, Ints, locate, pair_keys, stable_order, sums_by
from cellcache.datasets.trace import Trace

_SHRINKAGES = 4.0 ** np.arange(16, -2, -1)
"""The grid of `decayed`, and one step more for cells of one person."""


class Cells:
    """The users in the order of their `rank`, cut into cells of so many `people`."""

    def __init__(self, trace: Trace, rank: Ints, people: int, rows: slice) -> None:
        """Only these `rows` of the log are looked at."""
        self.people = people
        self.of_user = rank // people
        self.members = np.bincount(self.of_user)
        cell = self.of_user[trace.user[rows]]
        self.rows = stable_order(cell) + rows.start
        """By cell, and then in rising order."""
        self.starts = np.append(0, np.cumsum(np.bincount(cell, minlength=len(self.members))))
        """Each cell's first place in `rows`."""


def best_shrinkages(
    trace: Trace, layouts: Sequence[Cells], periods: Sequence[tuple[int, int]], fading: Floats
) -> list[float]:
    """For each layout, the weight of the network's shares under which the periods were likeliest.

    It is in requests, as for `decayed`. `fading` is the weight of a request by its age in rows.
    """
    likelihood = np.zeros((len(layouts), len(_SHRINKAGES)))
    for first, end in periods:
        known = trace.catalog.known_before(first)
        asked = first + np.flatnonzero(trace.item[first:end] < known)
        item = trace.item[asked]
        earlier = slice(max(first - len(fading), 0), first)
        weight = fading[: first - earlier.start][::-1]
        network = sums_by(trace.item[earlier], weight, known)
        share = (network[item] + 1 / known) / (network.sum() + 1)
        of_users = sums_by(trace.user[earlier], weight, len(trace.user_ids))
        same = np.flatnonzero(np.isin(trace.item[earlier], item, kind="table"))
        for cells, sums in zip(layouts, likelihood, strict=True):
            cell = cells.of_user[trace.user[asked]]
            keys, key = np.unique(pair_keys(cell, item), return_inverse=True)
            cell_before = cells.of_user[trace.user[earlier][same]]
            place = locate(keys, pair_keys(cell_before, trace.item[earlier][same]))
            own = sums_by(place[place >= 0], weight[same][place >= 0], len(keys))[key]
            total = sums_by(cells.of_user, of_users)[cell]
            counts = own[:, None] + share[:, None] * _SHRINKAGES
            sums += np.log(counts / (total[:, None] + _SHRINKAGES)).sum(axis=0)
    return [float(_SHRINKAGES[sums.argmax()]) for sums in likelihood]
