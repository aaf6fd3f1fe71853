"""Which server a log is replayed in, and what that server may do with each request."""

from dataclasses import replace

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.columns import by_partition, new_column
from cellcache.datasets.trace import Catalog, Trace
from cellcache.evaluation.settings import StockSettings
from cellcache.placement.lookup import Router, Terms
from cellcache.placement.server import SERVERS, Server
from cellcache.units import parse_bytes


def server_of(catalog: Catalog, stock: StockSettings) -> Server | None:
    """None if nothing expires and no server is named. A cache is then a plain store of items."""
    expiry = catalog.expiry
    if expiry is None and stock.software is None and stock.slice is None:
        return None
    logged = expiry.software if expiry else "nginx"
    name = stock.software or ("nginx" if stock.slice else logged)
    server, revalidates = SERVERS[name], stock.revalidate
    if revalidates is None and expiry and name == logged == "nginx":
        revalidates = expiry.revalidates
    if revalidates is not None:
        # Varnish revalidates only what `keep` holds beyond its lifetime.
        keeps_stale = server.keeps_stale or revalidates
        server = replace(server, revalidates=revalidates, keeps_stale=keeps_stale)
    return replace(server, slice_bytes=parse_bytes(stock.slice or 0))


def lifetimes(catalog: Catalog) -> Floats:
    return np.full(len(catalog), np.inf) if catalog.expiry is None else catalog.expiry.lifetime


def is_storable(server: Server, lifetime: Floats) -> Bools:
    return lifetime >= 0 if server.stores_never_fresh else lifetime > 0


def under_terms(
    router: Router, server: Server | None, catalog: Catalog, time: Floats, part: Ints | None
) -> Router:
    """`router`, told which of its requests a reactive cache may store, and until when."""
    if server is None:
        return router
    lifetime, item = lifetimes(catalog), router.item

    def storable(rows: slice) -> Bools:
        may_store = is_storable(server, lifetime[item[rows]])
        if part is not None and not server.fetches_whole:
            may_store &= part[rows] < 0
        return may_store

    terms = Terms.none()._replace(
        storable=by_partition(storable, len(item)),
        admission=new_column(len(item), np.int8),
        macro_holds=new_column(len(item), bool),
    )
    if not server.keeps_stale:
        stale_at = by_partition(lambda rows: time[rows] + lifetime[item[rows]], len(item))
        terms = terms._replace(time=np.require(time, float, ["C", "W"]), stale_at=stale_at)
    return router._replace(terms=terms)


def range_starts(trace: Trace) -> Ints:
    """Each request's first byte. A range whose start is not logged follows that user's last one."""
    start = np.zeros(len(trace), np.int64)
    if trace.part is None:
        return start
    rows = np.flatnonzero(trace.part > 0)
    rows = rows[np.lexsort((trace.user[rows], trace.item[rows]))]
    size, length = trace.catalog.size[trace.item[rows]], trace.part[rows]
    is_first = np.diff(trace.item[rows], prepend=-1) != 0
    is_first |= np.diff(trace.user[rows], prepend=-1) != 0
    before = np.cumsum(length) - length
    guessed = (before - np.maximum.accumulate(np.where(is_first, before, 0))) % size
    logged = np.full(len(rows), -1) if trace.range_start is None else trace.range_start[rows]
    start[rows] = np.clip(np.where(logged >= 0, logged, guessed), 0, np.maximum(size - length, 0))
    return start


def slices_touched(trace: Trace, slice_bytes: int) -> tuple[Ints, Ints, Ints]:
    """Each request's first byte, its first slice and its number of slices.

    A conditional request needs the first slice alone, for its headers.
    """
    start, asked = range_starts(trace), trace.asked_bytes(slice(None), trace.catalog.size)
    first = start // slice_bytes
    return start, first, (start + np.maximum(asked, 1) - 1) // slice_bytes - first + 1
