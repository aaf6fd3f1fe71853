"""A log in libCacheSim's oracleGeneral format."""

from pathlib import Path

import numpy as np

from cellcache.arrays import Ints
from cellcache.datasets.readers.formats.oracle_general import RECORD
from cellcache.datasets.trace import Trace
from cellcache.errors import InputError, unknown

NEVER = -1

_LARGEST = 2**32 - 1


def next_requests(item: Ints) -> Ints:
    """For each request, the row of the next one for the same item, or `NEVER`."""
    by_item = np.argsort(item, kind="stable")
    repeats = item[by_item[1:]] == item[by_item[:-1]]
    following = np.full(len(item), NEVER)
    following[by_item[:-1][repeats]] = by_item[1:][repeats]
    return following


def export_oracle_general(
    trace: Trace, path: Path, *, cell: str | None = None, size_unit: int = 1
) -> int:
    """Write all requests, or one cell's, and return how many.

    An object's id is its item code plus 1. Sizes are in units of `size_unit` bytes, rounded up.
    """
    if cell is not None and cell not in trace.stations:
        raise unknown("cell", cell, trace.stations)
    if size_unit < 1:
        raise InputError(f"The size unit is {size_unit}; give 1 byte or more.")
    rows = slice(None) if cell is None else trace.station == trace.stations.index(cell)
    item = trace.item[rows]
    size = np.maximum(-(-trace.catalog.size[item] // size_unit), 1)
    if size.max(initial=0) > _LARGEST:
        least = -(-int(trace.catalog.size[item].max()) // _LARGEST)
        raise InputError(
            f"oracleGeneral holds sizes under 4 GiB. Use a size unit of {least} or more."
        )
    records = np.empty(len(item), RECORD)
    records["time"] = np.clip(trace.time[rows], 0, _LARGEST)
    records["id"], records["size"] = item + 1, size
    following = next_requests(item)
    # libCacheSim counts requests from 1.
    records["next"] = np.where(following == NEVER, NEVER, following + 1)
    records.tofile(path)
    return len(records)
