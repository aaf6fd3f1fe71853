"""Replays the user's own cache, and holds its hits against those that the log records."""

from functools import cache

import numpy as np

from cellcache.datasets.expiry.items import Source
from cellcache.datasets.labels import count_codes
from cellcache.datasets.readers.results import Result, hits_of, logged_metrics
from cellcache.datasets.trace import Phase, Trace
from cellcache.evaluation.replay.network import catalog_bytes, resolve_capacity
from cellcache.evaluation.replay.stock import STOCK_POLICIES
from cellcache.evaluation.settings import SimulationSettings
from cellcache.evaluation.simulation import simulate
from cellcache.records import Record

TOLERANCE = 0.02
"""In `benchmarks/expiry.py`, the hits of real caches come within half of this."""
_MOST_REQUESTS_TO_SEARCH = 3_000_000
_HALVINGS = 7
_LEAST_FACTOR = 1 / 64


def check_replay(trace: Trace, settings: SimulationSettings) -> Record | None:
    """The two hit ratios of the test phase, and if they differ, what else would fit the log.

    None if the log records no hit, and so is not that of a cache.
    """
    if trace.result is None:
        return None
    result = trace.result[trace.start_of(Phase.TEST) : trace.start_of(Phase.LIVE)]
    logged = logged_metrics(hits_of(result))
    if not logged.get("logged_hit_ratio"):
        return None
    capacity, policy = resolve_capacity(trace, settings), settings.stock.policy
    # A real cell logs what its parent serves as a miss. Cells drawn by chance stand for one cache.
    has_real_cells = trace.setup.assign in ("column", "site", "mapping") or len(capacity) == 2
    has_room = np.delete(capacity, trace.macro_stations).any()
    figure = "edge_hit_ratio" if has_real_cells and has_room else "hit_ratio"

    @cache
    def excess(name: str, factor: float = 1.0) -> float:
        room = (capacity * factor).astype(np.int64)
        hit_ratio = simulate(name, trace, None, settings, room).record.metrics[figure]
        return hit_ratio - logged["logged_hit_ratio"]

    counts = count_codes(result, len(Result))
    record = Record(logged, choices={"policy": policy, "lifetimes": _lifetimes_from(trace)})
    record.choices["has_own_layout"] = bool(has_real_cells or np.count_nonzero(capacity) == 1)
    record.metrics.update(
        replayed_hit_ratio=logged["logged_hit_ratio"] + excess(policy),
        capacity_bytes=int(capacity.sum() / trace.setup.item_share),
        unlogged_share=float(counts[Result.NONE] / len(result)),
        bypassed_share=float((counts[Result.PASS] + counts[Result.BYPASS]) / len(result)),
    )
    record.choices["agrees"] = abs(excess(policy)) <= TOLERANCE
    if record.choices["agrees"] or len(trace) > _MOST_REQUESTS_TO_SEARCH:
        return record
    # If the cells are drawn by chance, what is sought is one cache.
    layout = "" if record.choices["has_own_layout"] else "-pooled"
    closest = min(STOCK_POLICIES, key=lambda name: abs(excess(name + layout)))
    if closest != policy and abs(excess(closest + layout)) <= TOLERANCE:
        record.choices["fitting_policy"] = closest
    # Beyond this factor, each cache holds all that is ever asked for.
    low, high = 1.0, catalog_bytes(trace) / max(capacity[capacity > 0].min(initial=2**62), 1)
    if excess(policy + layout) > 0:
        low, high = _LEAST_FACTOR, 1.0
    for _ in range(_HALVINGS):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if excess(policy + layout, middle) < 0 else (low, middle)
    if abs(excess(policy + layout, middle)) <= TOLERANCE:
        record.metrics["fitting_bytes"] = int(record.metrics["capacity_bytes"] * middle)
    return record


def _lifetimes_from(trace: Trace) -> str:
    """`stated` if that holds for the items of most requests; otherwise `results` or `none`."""
    if (expiry := trace.catalog.expiry) is None:
        return "none"
    requests = count_codes(trace.item, len(trace.catalog))
    return (
        "stated" if 2 * requests[expiry.source <= Source.HEADERS].sum() > len(trace) else "results"
    )
