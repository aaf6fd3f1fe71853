"""What happened to each request, and its sums by slot, link and cause, from one compiled pass."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.columns import new_column, partitions
from cellcache.compiled import helper, kernel, prefetch
from cellcache.datasets.trace import Trace
from cellcache.placement.network import MACRO, ORIGIN, OWN_ROW, Network, SparseNetwork

CAUSES = ("never seen", "not forecast", "no room", "link full")
EXPIRY_CAUSES = ("expired", "not storable")
_NOT_FORECAST, _NO_ROOM, _LINK_FULL = range(1, len(CAUSES))
_ROWS_AHEAD = 16
AMOUNTS = ("requests", "hits", "edge_hits", "bytes", "hit_bytes", "delay_s")
REQUESTS, _HITS, _EDGE_HITS, BYTES, HIT_BYTES, DELAY = range(len(AMOUNTS))


class Found(IntEnum):
    """What expiry did to a request. The last two are the `EXPIRY_CAUSES` of a miss."""

    NOTHING_STALE = 0
    REVALIDATED = 1
    REFETCHED = 2
    UNSTORABLE = 3


_REVALIDATED, _REFETCHED = int(Found.REVALIDATED), int(Found.REFETCHED)
_EXPIRED = len(CAUSES)


class OriginUse(NamedTuple):
    """By request, what it took from the origin. That may be more than it asked for."""

    fetched: Floats
    requests: Ints
    found: Ints

    def part(self, rows: slice) -> "OriginUse":
        return OriginUse(self.fetched[rows], self.requests[rows], self.found[rows])


@dataclass(frozen=True)
class Served:
    """One entry per request, from `first_row` to the end of the log."""

    first_row: int
    source: Ints
    """The farthest station that was needed, or `ORIGIN` if caches did not serve all of it."""
    delay: Floats | None = None
    """Seconds. By default, and where it is NaN, the network's delay from `source`."""
    cached_share: Floats | None = None
    """The share of the bytes that caches served. By default all or nothing."""
    link_full: Bools | None = None
    """Whether a cache within reach held the item, but its link had no capacity left."""
    unforecast: Bools | None = None
    """Whether the slot's forecast expected no request for the item."""
    admission: Ints | None = None
    """As in `Terms`, like the next."""
    macro_holds: Bools | None = None
    origin: OriginUse | None = None
    """Set once stale copies and partial requests have been accounted for."""

    def since(self, row: int) -> "Served":
        rows = slice(row - self.first_row, None)
        columns = {name: x[rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return Served(row, origin=self.origin and self.origin.part(rows), **columns)


@dataclass(frozen=True)
class Fills:
    """One entry per transfer that only serves to store something."""

    before: Ints
    source: Ints
    """A station, or `ORIGIN`. The `station` itself only checks that its copy is fresh."""
    station: Ints
    size: Ints | Floats
    item: Ints | None = None
    """Without it, a copy counts as being as old as the last miss for it."""

    @classmethod
    def none(cls) -> Self:
        return cls(*np.empty((5, 0), np.int64))

    def part(self, chosen: Bools | Ints) -> Self:
        return type(self)(**{name: x[chosen] for name, x in vars(self).items() if x is not None})

    def joined(self, *others: "Fills") -> Self:
        if not others:
            return self
        names = [name for name, column in vars(self).items() if column is not None]
        return type(self)(
            *(np.concatenate([getattr(p, x) for p in (self, *others)]) for x in names)
        )


class Sums(NamedTuple):
    slots: Floats
    """`[slot, amount]`. The rest cover only the requests that are counted in full."""
    links: Floats
    """`[row, station, amount]`, with the rows of `Network.byte_delay`."""
    causes: Floats
    """`[cause, 2]`: the misses, and their bytes."""
    delay: Floats
    """Per request, like the next."""
    missed_bytes: Floats


class _Requests(NamedTuple):
    """A partition's rows. Those columns that a strategy does not give are empty."""

    item: Ints
    station: Ints
    part: Ints
    source: Ints
    delay: Floats
    cached_share: Floats
    link_full: Bools
    unforecast: Bools
    found: Ints


_TYPES = (np.int32, np.int32, np.int64, np.int32, float, float, bool, bool, np.int8)


def add_up(trace: Trace, network: Network, served: Served, bounds: Ints, counted: slice) -> Sums:
    """`bounds` are the rows of the slots. The `counted` rows lie within them."""
    count = counted.stop - counted.start
    sums = Sums(
        np.zeros((len(bounds) - 1, len(AMOUNTS))),
        np.zeros((*network.byte_delay.shape, len(AMOUNTS))),
        np.zeros((len(CAUSES) + len(EXPIRY_CAUSES), 2)),
        new_column(count, float),
        new_column(count, float),
    )
    is_seen, size = (
        np.zeros(len(network.size), bool),
        np.require(network.size, np.int64, ["C", "W"]),
    )
    for rows in partitions(0, int(bounds[0])):
        _mark(np.require(trace.item[rows], np.int32, ["C", "W"]), is_seen)
    costs = size, np.array(network.byte_delay, float, order="C"), float(network.origin_delay)
    is_sparse = isinstance(network, SparseNetwork)
    for rows in partitions(int(bounds[0]), int(bounds[-1])):
        own = slice(rows.start - served.first_row, rows.stop - served.first_row)
        columns = [None if x is None else x[rows] for x in (trace.item, trace.station, trace.part)]
        columns += [
            None if (x := getattr(served, name)) is None else x[own]
            for name in _Requests._fields[len(columns) : -1]
        ]
        columns.append(None if served.origin is None else served.origin.found[own])
        plain = (
            np.require(() if column is None else column, kind, ["C", "W"])
            for column, kind in zip(columns, _TYPES, strict=True)
        )
        first = rows.start
        within = (bounds - first).astype(np.int64), counted.start - first, counted.stop - first
        _add(_Requests(*plain), *costs, is_sparse, *within, is_seen, sums)
    return sums


@kernel
def _mark(items: Ints, is_seen: Bools) -> None:
    for item in items:
        is_seen[item] = True


@kernel
def _add(
    requests: _Requests,
    sizes: Ints,
    byte_delay: Floats,
    origin_delay: float,
    is_sparse: bool,
    bounds: Ints,
    first_counted: int,
    end_counted: int,
    is_seen: Bools,
    sums: Sums,
) -> None:
    """Rows are numbered from the partition's first."""
    slot, last = 0, len(requests.item) - 1
    for row in range(last + 1):
        prefetch(sizes, requests.item[min(row + _ROWS_AHEAD, last)])
        while row >= bounds[slot + 1]:
            slot += 1
        item, station, source = requests.item[row], requests.station[row], requests.source[row]
        # Hits and misses come at random, so they are counted by arithmetic and not by branches.
        size, missed = float(sizes[item]), np.float64(np.uint32(source) >> 31)
        if len(requests.part) and requests.part[row] >= 0:
            size = min(size, float(requests.part[row]))
        cached = size * (requests.cached_share[row] if len(requests.cached_share) else 1 - missed)
        place = source + (source >> 31 & len(byte_delay))
        if is_sparse and source > MACRO:
            place = OWN_ROW
        delay = size * byte_delay[np.uint32(place), station] + missed * origin_delay
        if len(requests.delay) and not np.isnan(requests.delay[row]):
            delay = requests.delay[row]
        found = requests.found[row] if len(requests.found) else 0
        if found == _REVALIDATED and not missed:
            delay += origin_delay
        amounts = 1 - missed, np.float64(source == station), size, cached, delay
        _count(sums.slots[slot], *amounts)
        if first_counted <= row < end_counted:
            _count(sums.links[np.uint32(place), station], *amounts)
            sums.delay[row - first_counted] = delay
            sums.missed_bytes[row - first_counted] = size - cached
            is_unforecast = len(requests.unforecast) and requests.unforecast[row]
            cause = (_NOT_FORECAST if is_unforecast else _NO_ROOM) * is_seen[item]
            cause = _LINK_FULL if len(requests.link_full) and requests.link_full[row] else cause
            cause = _EXPIRED + found - _REFETCHED if found >= _REFETCHED else cause
            sums.causes[cause, 0] += missed
            sums.causes[cause, 1] += missed * (size - cached)
        is_seen[item] = True


@helper
def _count(sums: Floats, hit: float, edge: float, size: float, cached: float, delay: float) -> None:
    sums[REQUESTS] += 1
    sums[_HITS] += hit
    sums[_EDGE_HITS] += edge
    sums[BYTES] += size
    sums[HIT_BYTES] += cached
    sums[DELAY] += delay


def with_rests(fills: Fills, trace: Trace, network: Network, served: Served) -> Fills:
    """A range that misses, before a hit on its item, must have brought the rest of the item."""
    if trace.part is None or served.origin is not None:
        return fills
    missed_at, found = np.full(len(network.size), -1), [np.empty(0, np.int64)]
    for rows in partitions(served.first_row, served.first_row + len(served.source)):
        source = served.source[rows.start - served.first_row :][: rows.stop - rows.start]
        before = np.empty(len(source), np.int64)
        _note_misses(
            np.array(trace.item[rows], np.int64), source == ORIGIN, rows.start, missed_at, before
        )
        before = before[before >= 0]
        part = trace.part[before]
        found.append(before[(part >= 0) & (part < network.size[trace.item[before]])])
    before = np.concatenate(found)
    rest = network.size[trace.item[before]] - trace.part[before]
    origin = np.full(len(before), ORIGIN)
    return fills.joined(Fills(before, origin, trace.station[before], rest, trace.item[before]))


@kernel
def _note_misses(items: Ints, missed: Bools, first_row: int, missed_at: Ints, before: Ints) -> None:
    """For each hit, write the row of its item's last request if that missed; else -1."""
    for row, item in enumerate(items):
        before[row] = -1 if missed[row] else missed_at[item]
        missed_at[item] = first_row + row if missed[row] else -1
