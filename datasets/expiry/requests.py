"""Settles whether a log's items expire, and what its requests and items then are."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from cellcache.arrays import Ints
from cellcache.columns import partitions
from cellcache.datasets.expiry.estimating import logged_requests
from cellcache.datasets.expiry.evidence import Observations, gather_evidence, names_staleness
from cellcache.datasets.expiry.settings import ExpirySettings
from cellcache.datasets.expiry.spelling import parse_lifetime
from cellcache.datasets.labels import positions
from cellcache.datasets.readers.rows import CONDITIONAL, NO_SIZE, Rows
from cellcache.datasets.trace import Catalog

_ROWS_JUDGED = 300_000
_TELLING_SHARE = 0.02
"""Plain misses turn expiry on if so many of the requests surely missed because of it."""


def items_expire(
    rows: Rows, listing: pa.Table | None, software: str, settings: ExpirySettings
) -> bool:
    if settings.enabled != "auto":
        return settings.enabled
    if settings.default is not None and np.isfinite(parse_lifetime(settings.default)):
        return True
    if settings.rules or (listing is not None and _has_finite(listing["lifetime"])):
        return True
    for part in partitions(0, len(rows)):
        if rows.lifetime is not None and np.isfinite(rows.lifetime[part]).any():
            return True
        if rows.result is not None and names_staleness(rows.result[part]):
            return True
    last = rows[slice(-_ROWS_JUDGED, None)]
    if last.hit is None or last.hit.max(initial=0) <= 0:
        return False
    evidence = gather_evidence(observations_in(last, software), len(rows.item.names))
    return evidence.sure_misses >= _TELLING_SHARE * len(last)


def _has_finite(values: pa.ChunkedArray) -> bool:
    return bool(np.isfinite(values.to_numpy()).any())


def observations_in(rows: Rows, software: str) -> Observations:
    cells = rows.cell if rows.cell is not None else rows.site
    cache = None if cells is None else cells.codes
    logged = logged_requests(rows.time, rows.item.codes, rows.result, cache, rows.part)
    return Observations.of(logged, software)


def as_requests(rows: Rows, expires: bool) -> Rows:
    """With expiry, each variant is an item of its own. Without, there is no conditional request."""
    if not expires:
        return replace(rows, variant=None, lifetime=None).unconditional()
    if rows.variant is None:
        return rows
    return replace(rows, item=rows.item.joined("", rows.variant), variant=None)


def with_sizes_of_conditionals(rows: Rows, catalog: Catalog) -> Rows:
    """A 304 shows no size. Its item has the size that is known, or else the others' median."""
    if rows.size is None or rows.part is None or not rows.count_conditional():
        return rows
    known = positions(rows.item.names, catalog.ids)
    size: Ints = np.append(catalog.size, NO_SIZE)[known]
    for part in partitions(0, len(rows)):
        np.maximum.at(size, rows.item.codes[part], rows.size[part])
    if len(others := np.append(catalog.size, size[(size > 0) & (known < 0)])):
        size[size == NO_SIZE] = np.median(others)
    return replace(rows, size=np.where(rows.part == CONDITIONAL, rows.item.each(size), rows.size))
