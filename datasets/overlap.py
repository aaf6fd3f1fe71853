"""Finds the requests that one file repeats from another, as overlapping rotated logs do."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellcache.arrays import Bools, Floats, Ints


def repeated(time: Floats, keys: list[Ints], file: Ints, least_share: float) -> Bools:
    """Which rows, given in time order, an earlier file has too.

    Rows match by time and `keys`, one for one, so repeats within a file stay. A match counts only
    if the two files overlap: `least_share` of the rows match in the period that both cover. Two
    servers' logs of one period share a few rows by chance, and those are real requests.
    """
    rows = _at_shared_times(time, file)
    rows = rows[np.lexsort([file[rows], *(key[rows] for key in keys), time[rows]])]
    request = np.cumsum(_changes([time[rows], *(key[rows] for key in keys)]))
    starts = _changes([request, file[rows]])
    occurrence = np.arange(len(rows)) - np.flatnonzero(starts)[np.cumsum(starts) - 1]
    order = np.lexsort([occurrence, request])
    rows, matches = rows[order], ~_changes([request[order], occurrence[order]])
    copies, originals = rows[matches], rows[np.flatnonzero(matches) - 1]

    found = np.zeros(len(time), bool)
    found[copies] = True
    files = int(file.max(initial=0)) + 1
    pairs, pair = np.unique(
        file[originals].astype(np.int64) * files + file[copies], return_inverse=True
    )
    rows_of = np.split(np.argsort(file, kind="stable"), np.cumsum(np.bincount(file))[:-1])
    shares = [_share(time, found, rows_of[p // files], rows_of[p % files]) for p in pairs]
    found[copies] = (np.array(shares) >= least_share)[pair]
    return found


def _changes(columns: list[NDArray[Any]]) -> Bools:
    """Which rows differ from the row before."""
    differs = np.ones(len(columns[0]), bool)
    differs[1:] = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return differs


def _at_shared_times(time: Floats, file: Ints) -> Ints:
    new_time = _changes([time])
    moment = np.cumsum(new_time)
    shared = np.zeros(len(time) + 1, bool)
    shared[moment[_changes([file]) & ~new_time]] = True
    return np.flatnonzero(shared[moment])


def _share(time: Floats, matched: Bools, earlier: Ints, later: Ints) -> float:
    start = max(time[earlier[0]], time[later[0]])
    end = min(time[earlier[-1]], time[later[-1]])
    earlier, later = (
        rows[(time[rows] >= start) & (time[rows] <= end)] for rows in (earlier, later)
    )
    return np.count_nonzero(matched[later]) / min(len(earlier), len(later))
