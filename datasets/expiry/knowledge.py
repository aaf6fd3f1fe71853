"""Keeps a growing trace's lifetimes up to date, and notes what was known at each request.

The replay needs the truth, which is estimated from the whole log. A plan may use only what earlier
requests showed, so the estimate is also made at rows that lie ever further apart. Each request gets
the latest of those for its item, or else what its own answer stated.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cellcache.arrays import Floats
from cellcache.columns import MOST_ROWS_IN_MEMORY, joined, new_column, partitions
from cellcache.datasets.expiry.estimating import Estimator, logged_requests, with_statements
from cellcache.datasets.expiry.evidence import Observations
from cellcache.datasets.expiry.items import Expiry
from cellcache.datasets.expiry.settings import ExpirySettings
from cellcache.datasets.labels import positions, texts
from cellcache.datasets.trace import Phase, Trace

_FIRST_ESTIMATE, _GROWTH = 200, 1.2
"""All the estimates together then cost six times as much as the last."""
MOST_ROWS_JUDGED = MOST_ROWS_IN_MEMORY // 3
"""Of a longer log, results count from so many rows before its end on."""


def with_lifetimes(
    trace: Trace, first: int, stated: Floats | None, settings: ExpirySettings
) -> Trace:
    """After the rows from `first` on were added, whose answers have `stated` lifetimes."""
    catalog = trace.catalog
    assert catalog.expiry is not None
    estimator = Estimator(catalog.ids, trace.setup.listing, settings)
    if not first:
        estimator.warn_of_idle_rules()
    seen = _observations(trace, catalog.expiry.software)
    told = catalog.expiry.grown(len(catalog))
    lifetime, rate = (new_column(len(trace) - first, np.float32) for _ in range(2))
    for start, stop in pairwise([*_estimate_rows(first, len(trace)), len(trace)]):
        # The items that come later have shown nothing, so they only borrow.
        so_far = told.part(np.arange(catalog.known_before(stop)))
        known = estimator.estimate(seen.before(start), so_far)
        for rows in partitions(start, stop):
            new, item = slice(rows.start - first, rows.stop - first), trace.item[rows]
            lifetime[new], rate[new] = known.lifetime[item], known.change_rate[item]
            if stated is not None:
                is_news = ~np.isnan(stated[new]) & np.isnan(estimator.lifetime[item])
                is_news &= stated[new] != lifetime[new]
                news, unknown = stated[new][is_news], np.full(is_news.sum(), np.nan)
                lifetime[new][is_news] = news
                rate[new][is_news] = estimator.change_rates(item[is_news], news, unknown)
                told = with_statements(told, item, stated[new])
    if first:
        assert trace.known_lifetime is not None and trace.known_change_rate is not None
        lifetime = joined(trace.known_lifetime, lifetime)
        rate = joined(trace.known_change_rate, rate)
    catalog = replace(catalog, expiry=estimator.estimate(seen, told))
    return replace(trace, catalog=catalog, known_lifetime=lifetime, known_change_rate=rate)


def with_learned(trace: Trace, lifetimes: Mapping[str, float], settings: ExpirySettings) -> Trace:
    """With the `lifetimes` that real caches have shown for some items, as if they were logged.

    Under `auto` they turn expiry on, unless they all outlast the log.
    """
    catalog, seconds = trace.catalog, np.array(list(lifetimes.values()))
    item = positions(texts(list(lifetimes)), catalog.ids)
    item, seconds = item[item >= 0], seconds[item >= 0]
    matters = (seconds < trace.time[-1] - trace.time[0]).any() and settings.enabled == "auto"
    if not len(item) or not (catalog.expiry or matters):
        return trace
    expiry = catalog.expiry or Expiry.empty(trace.setup.software).grown(len(catalog))
    told = replace(catalog, expiry=with_statements(expiry, item, seconds))
    first = len(trace) if catalog.expiry else 0
    return with_lifetimes(replace(trace, catalog=told), first, None, settings)


def _estimate_rows(first: int, end: int) -> Iterator[int]:
    row = first
    while row < end:
        yield row
        row = max(int(row * _GROWTH), _FIRST_ESTIMATE)


def _observations(trace: Trace, software: str) -> Observations:
    first = max(len(trace) - MOST_ROWS_JUDGED, 0)
    last = trace.select(slice(first, None))
    # Cells that are drawn by chance share one real cache.
    cache = last.station if trace.setup.assign in ("column", "site") else None
    is_live = last.phase == Phase.LIVE
    logged = logged_requests(last.time, last.item, last.result, cache, last.part, is_live)
    seen = Observations.of(logged, software)
    return replace(seen, row=seen.row + first)
