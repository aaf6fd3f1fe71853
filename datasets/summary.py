"""Statistics of a log or a trace: counts, the shape of its popularity, and its fingerprint."""

import hashlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow.compute as pc
from scipy.optimize import minimize

from cellcache.arrays import Floats, Ints
from cellcache.columns import partitions
from cellcache.datasets.cells import count_unplaced
from cellcache.datasets.expiry.spelling import UNSTORABLE
from cellcache.datasets.labels import count_codes, text_bytes
from cellcache.datasets.readers.rows import count_conditional
from cellcache.datasets.slots import iso
from cellcache.datasets.trace import Phase, Trace
from cellcache.records import Record

_RANK_BINS = 2000


def reading_metrics(dropped: Mapping[str, int], placed: Ints) -> dict[str, float]:
    """Of the rows that were just read."""
    by_reason: dict[str, float] = {
        f"dropped_{reason}": count for reason, count in sorted(dropped.items()) if count
    }
    return {
        "unplaced_requests": count_unplaced(placed),
        "dropped": sum(dropped.values()),
    } | by_reason


def describe_trace(trace: Trace) -> Record:
    with ThreadPoolExecutor(1) as thread:
        fingerprint = thread.submit(trace_fingerprint, trace)
        counts = count_codes(trace.item, len(trace.catalog))
        popularity = popularity_metrics(counts, trace.catalog.size)
        per_station = count_codes(trace.station, len(trace.stations))
    starts = [trace.start_of(phase) for phase in Phase] + [len(trace)]
    cells = len(trace.stations) - trace.setup.macros
    metrics: dict[str, float] = {
        "requests": len(trace),
        "users": len(trace.user_ids),
        "items": int(np.count_nonzero(counts)),
        "catalog_bytes": int(trace.catalog.size.sum()),
        "first": float(trace.time[0]),
        "last": float(trace.time[-1]),
        "slots": len(trace.slot_bounds) - 1,
        "cells": cells,
        "idle_cells": int(np.count_nonzero(per_station[1 : cells + 1] == 0)),
    }
    metrics |= {"expired_requests": trace.expired} if trace.expired else {}
    metrics |= {f"{p.name.lower()}_requests": starts[p + 1] - starts[p] for p in Phase}
    if trace.catalog.expiry is not None:
        metrics |= expiry_metrics(trace, counts)
    choices = {
        "fingerprint": fingerprint.result(),
        "synthetic": trace.setup.synthetic,
        "assign": trace.setup.assign,
        "hashed_clients": trace.setup.key_check is not None,
        "validation_from": iso(trace.time[starts[Phase.VALIDATION]]),
        "test_from": iso(trace.time[starts[Phase.TEST]]),
    }
    return Record(metrics | popularity, choices=choices)


def expiry_metrics(trace: Trace, counts: Ints) -> dict[str, float]:
    assert trace.catalog.expiry is not None
    lifetime = trace.catalog.expiry.lifetime[counts > 0]
    return {
        "conditional_requests": count_conditional(trace.part),
        "expiring_items": int(np.count_nonzero(np.isfinite(lifetime) & (lifetime != UNSTORABLE))),
        "unstorable_items": int(np.count_nonzero(lifetime == UNSTORABLE)),
    }


def trace_fingerprint(trace: Trace) -> str:
    """A SHA-256 of the requests and their items, whatever files and formats they came in.

    Users enter by their codes, so that no address can be guessed from it.
    """
    digest = hashlib.sha256()
    ratings = trace.rating if trace.has_ratings() else None
    for array in (trace.time, trace.user, trace.item, ratings, trace.catalog.size, trace.part):
        if array is None:
            continue
        for rows in partitions(0, len(array)):
            part = array[rows]
            values = np.nan_to_num(part, nan=np.inf) if array is ratings else part
            digest.update(np.ascontiguousarray(values).data)
    digest.update(pc.binary_length(trace.catalog.ids).to_numpy().data)
    digest.update(text_bytes(trace.catalog.ids))
    return digest.hexdigest()


def popularity_metrics(counts: Ints, size: Ints) -> dict[str, float]:
    """Metrics from each item's number of requests and bytes."""
    size, counts = size[counts > 0].astype(float), counts[counts > 0]
    skew, plateau = fit_mandelbrot_zipf(counts)
    return {
        "zipf_skew": round(skew, 4),
        "zipf_plateau": round(plateau, 3),
        "one_time_share": float(np.mean(counts == 1)),
        "infinite_cache_hit_ratio": float(1 - len(counts) / counts.sum()),
        "infinite_cache_byte_hit_ratio": float(1 - size.sum() / (size * counts).sum()),
    }


def fit_mandelbrot_zipf(counts: Ints) -> tuple[float, float]:
    """The likeliest skew (beta) and plateau (tau) in Li et al.'s (2): (rank + tau)^-beta."""
    ranked = np.sort(counts)[::-1]
    if ranked[0] == ranked[-1]:
        return 0.0, 0.0
    # Neighbouring ranks of the tail are pooled, so that the cost is the same for any catalogue.
    edges = np.unique(np.geomspace(1, len(ranked) + 1, _RANK_BINS).round().astype(np.int64))
    share = np.add.reduceat(ranked, edges[:-1] - 1) / ranked.sum()
    rank, width = (edges[:-1] + edges[1:] - 1) / 2, np.diff(edges)

    def loss(point: Floats) -> tuple[float, Floats]:
        skew, shifted = point[0], rank + np.expm1(point[1])
        distance = np.log(shifted / shifted[0])
        weight = width * np.exp(-skew * distance)
        excess = share - weight / weight.sum()
        gradient = np.array([excess @ distance, skew * shifted[0] * (excess @ (1 / shifted))])
        return skew * (share @ distance) + np.log(weight.sum()), gradient

    bounds = [(0, 20), (0, np.log1p(len(ranked)))]
    options = {"ftol": 1e-14, "gtol": 1e-9}
    best = minimize(loss, [1.0, 0.5], jac=True, bounds=bounds, options=options).x
    return float(best[0]), float(np.expm1(best[1]))
