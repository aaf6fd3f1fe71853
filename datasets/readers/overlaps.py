"""Merges the requests of several files in time order, without those that two of them share."""

from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.labels import Labels
from cellcache.datasets.readers.rows import ANONYMOUS, Rows

OVERLAP_SHARE, ANONYMOUS_OVERLAP_SHARE = 0.5, 0.95
"""Without user ids, different requests often look alike, so an overlap needs more evidence."""


def place_among_files(rows: Rows) -> tuple[float, float, str]:
    """Orders files by their content, so that the order in which they are named changes nothing."""
    if not len(rows):
        return np.inf, -np.inf, ""
    first = rows.item[np.array([rows.time.argmin()])].tolist()[0]
    return float(rows.time.min()), float(rows.time.max()), first


def is_in_seconds(time: Floats) -> bool:
    return not np.any(time[:: len(time) // 1000 + 1] % 1)


def paths_of(items: Labels) -> Labels:
    return items.renamed(pc.replace_substring_regex(items.names, r"^([a-z]+://)?[^/]*/", "/"))


def merge(parts: list[Rows], formats: set[str]) -> tuple[Rows, int]:
    """The rows in time order without those that two files share, and how many those were."""
    if len(parts) <= 1:
        return (parts[0].in_time_order() if parts else Rows.none()), 0
    rows = Rows.concatenate(parts)
    time, item = rows.time, rows.item
    # One log in two formats has whole seconds or bare paths in one. The fuller one is kept.
    is_coarse = [is_in_seconds(part.time) for part in parts]
    if len(set(is_coarse)) > 1:
        time = np.floor(time)
    is_bare = [part.item.names[part.item.codes[0]].as_py()[:1] == "/" for part in parts]
    if len(formats) > 1 and len(set(is_bare)) > 1:
        item = paths_of(item)
    rank = np.argsort(np.lexsort([is_bare, is_coarse])).astype(np.int32)
    file, order = np.repeat(rank, [len(part) for part in parts]), np.argsort(time, kind="stable")
    labels = (rows.user, item, rows.cell, rows.site)
    keys = [column.codes[order] for column in labels if column is not None]
    share = ANONYMOUS_OVERLAP_SHARE if rows.user.equals(ANONYMOUS).all() else OVERLAP_SHARE
    copies = repeated(time[order], keys, file[order], share)
    return rows[order[~copies]].in_time_order(), int(np.count_nonzero(copies))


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
