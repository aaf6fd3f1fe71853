"""The record of a trace: its counts, its set-up and its fingerprint."""

import hashlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow.compute as pc

from cellcache.arrays import Ints
from cellcache.datasets.cells import UNPLACED
from cellcache.datasets.labels import count_codes, text_bytes
from cellcache.datasets.popularity import popularity_figures
from cellcache.datasets.slots import iso
from cellcache.datasets.trace import Phase, Trace
from cellcache.records import Record


def summarise(trace: Trace, dropped: Mapping[str, int], placed: Ints) -> Record:
    """`dropped` and `placed` describe the rows that were just read."""
    with ThreadPoolExecutor(1) as thread:
        fingerprint = thread.submit(trace_fingerprint, trace)
        counts = count_codes(trace.item, len(trace.catalog))
        popularity = popularity_figures(counts, trace.catalog.size)
        per_station = count_codes(trace.station, len(trace.stations))
    starts = [trace.start_of(phase) for phase in Phase] + [len(trace)]
    cells = len(trace.stations) - trace.setup.macros
    figures: dict[str, float] = {
        "requests": len(trace),
        "users": len(trace.user_ids),
        "items": int(np.count_nonzero(counts)),
        "catalog_bytes": int(trace.catalog.size.sum()),
        "first": float(trace.time[0]),
        "last": float(trace.time[-1]),
        "slots": len(trace.slot_bounds) - 1,
        "cells": cells,
        "idle_cells": int(np.count_nonzero(per_station[1 : cells + 1] == 0)),
        "unplaced_requests": int(np.count_nonzero(placed == UNPLACED)),
        "dropped": sum(dropped.values()),
    }
    figures |= {f"dropped_{reason}": count for reason, count in sorted(dropped.items()) if count}
    figures |= {f"{p.name.lower()}_requests": starts[p + 1] - starts[p] for p in Phase}
    choices = {
        "fingerprint": fingerprint.result(),
        "synthetic": trace.setup.synthetic,
        "assign": trace.setup.assign,
        "hashed_clients": trace.setup.key_check is not None,
        "validation_from": iso(trace.time[starts[Phase.VALIDATION]]),
        "test_from": iso(trace.time[starts[Phase.TEST]]),
    }
    return Record(figures | popularity, choices=choices)


def trace_fingerprint(trace: Trace) -> str:
    """A SHA-256 of the requests and their items, whatever files and formats they came in.

    Users enter by their codes, so that no address can be guessed from it.
    """
    digest = hashlib.sha256()
    ratings = (
        trace.rating[:0]
        if np.isnan(trace.rating).all()
        else np.nan_to_num(trace.rating, nan=np.inf)
    )
    for array in (trace.time, trace.user, trace.item, ratings, trace.catalog.size):
        digest.update(np.ascontiguousarray(array).data)
    digest.update(pc.binary_length(trace.catalog.ids).to_numpy().data)
    digest.update(text_bytes(trace.catalog.ids))
    return digest.hexdigest()
