"""From what happened to each request to the metrics and tables that all strategies share.

Every column is a sum, so rows can be pooled or resampled and `ratios` applied to the result.
`slots` covers the validation phase and all after it; the other tables cover the test phase.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from cellcache.arrays import Bools, Floats, Ints, sums_by
from cellcache.datasets.trace import Phase, Trace
from cellcache.demand import Demand
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.metrics.rates import origin_rates, rate_metrics
from cellcache.placement.network import MACRO, ORIGIN, Network
from cellcache.records import Record

RATIOS = {
    "hit_ratio": ("hits", "requests"),
    "byte_hit_ratio": ("hit_bytes", "bytes"),
    "edge_hit_ratio": ("edge_hits", "requests"),
    "mean_delay_s": ("delay_s", "requests"),
}
TOTALS = ("origin_fill_bytes", "origin_bytes", "cache_fill_bytes")
TIERS = ("own", "macro", "neighbour", "origin")
CAUSES = ("never seen", "not forecast", "no room", "link full")


@dataclass(frozen=True)
class Served:
    """One entry per request, from `first_row` to the end of the log."""

    first_row: int
    source: Ints
    """The farthest station that was needed, or `ORIGIN` if caches did not serve all of it."""
    delay: Floats | None = None
    """Seconds. By default the network's delay for the whole item from `source`."""
    cached_share: Floats | None = None
    """The share of the bytes that caches served. By default all or nothing."""
    link_full: Bools | None = None
    """Whether a cache within reach held the item, but its link had no capacity left."""
    unforecast: Bools | None = None
    """Whether the slot's forecast expected no request for the item."""


@dataclass(frozen=True)
class Fills:
    """One entry per transfer that only serves to store something."""

    before: Ints
    source: Ints
    """A station, or `ORIGIN`."""
    station: Ints
    size: Ints | Floats

    @classmethod
    def none(cls) -> Self:
        return cls(*np.empty((4, 0), np.int64))

    def part(self, chosen: Bools) -> Self:
        return type(self)(*(column[chosen] for column in vars(self).values()))


def is_unforecast(items: Ints, demand: Demand) -> Bools:
    """For each of `items`, whether no station expects a request for it."""
    return ~np.isin(items, demand.entries()[1], kind="table")


def summarise(trace: Trace, network: Network, served: Served, fills: Fills) -> Outcome:
    """The common metrics and tables. Add your own to `record.metrics` and `tables`."""
    rows = slice(trace.start_of(Phase.TEST), trace.start_of(Phase.LIVE))
    test = _Span.of(trace, network, served, fills, rows)
    fetched = test.fills.part(test.fills.source == ORIGIN)
    rates = origin_rates(trace, rows, test.size - test.hit_bytes, fetched.before, fetched.size)
    tables = {
        "slots": _by_slot(trace, network, served, fills),
        "cells": test.by_cell(trace),
        "tiers": test.by_tier(),
        "links": test.by_link(trace),
        "misses": test.by_cause(_causes(trace, served, rows)),
        "rates": rates,
    }
    return Outcome(Record(metrics=test.metrics() | rate_metrics(rates)), tables, delays=test.delay)


def metrics_of(
    trace: Trace, network: Network, served: Served, fills: Fills, first_row: int
) -> dict[str, float]:
    """The common metrics of the requests from `first_row` on."""
    return _Span.of(trace, network, served, fills, slice(first_row, len(trace))).metrics()


def ratios(sums: Mapping[str, Any]) -> dict[str, Any]:
    """Hit ratios and mean delay of a table's rows, or of their sum; 0 where nothing was asked."""
    return {name: sums[part] / np.maximum(sums[whole], 1) for name, (part, whole) in RATIOS.items()}


def delay_percentiles(delays: Floats) -> dict[str, float]:
    ranks = (50, 95, 99)
    values = np.percentile(delays if len(delays) else np.zeros(1), ranks, method="inverted_cdf")
    return {f"delay_p{rank}_s": float(value) for rank, value in zip(ranks, values, strict=True)}


@dataclass(frozen=True)
class _Span:
    """Some consecutive requests, and the fills before them."""

    station: Ints
    source: Ints
    size: Floats
    hit_bytes: Floats
    delay: Floats
    fills: Fills

    @classmethod
    def of(
        cls, trace: Trace, network: Network, served: Served, fills: Fills, rows: slice
    ) -> "_Span":
        own = slice(rows.start - served.first_row, rows.stop - served.first_row)
        station, source = trace.station[rows], served.source[own]
        size = trace.asked_bytes(rows, network.size).astype(float)
        missed = source == ORIGIN
        share = ~missed if served.cached_share is None else served.cached_share[own]
        if served.delay is None:
            delay = size * network.byte_delay[source, station] + missed * network.origin_delay
        else:
            delay = served.delay[own]
        if trace.part is not None:
            fills = _with_rests(fills, trace, network, served)
        fills = fills.part((fills.before >= rows.start) & (fills.before < rows.stop))
        return cls(station, source, size, size * share, delay, fills)

    def sums(self, group: Ints, fill_group: Ints, groups: int) -> pd.DataFrame:
        from_origin = self.fills.source == ORIGIN
        table = pd.DataFrame(
            {
                "requests": np.bincount(group, minlength=groups),
                "hits": np.bincount(group[self.source != ORIGIN], minlength=groups),
                "edge_hits": np.bincount(group[self.source == self.station], minlength=groups),
                "bytes": sums_by(group, self.size, groups),
                "hit_bytes": sums_by(group, self.hit_bytes, groups),
                "delay_s": sums_by(group, self.delay, groups),
                "origin_fill_bytes": sums_by(fill_group, self.fills.size * from_origin, groups),
                "cache_fill_bytes": sums_by(fill_group, self.fills.size * ~from_origin, groups),
            }
        )
        table["origin_bytes"] = table["bytes"] - table["hit_bytes"] + table["origin_fill_bytes"]
        return table

    def metrics(self) -> dict[str, float]:
        sums = self.sums(np.zeros_like(self.station), np.zeros_like(self.fills.station), 1).iloc[0]
        metrics = ratios(sums) | {name: sums[name] for name in TOTALS}
        remote = (self.source != self.station) & (self.source != ORIGIN)
        metrics["between_cache_bytes"] = self.size[remote].sum() + sums["cache_fill_bytes"]
        metrics |= delay_percentiles(self.delay)
        return {"requests": len(self.size)} | {name: float(x) for name, x in metrics.items()}

    def tier(self) -> Ints:
        far = np.where(self.source == ORIGIN, 3, np.where(self.source == MACRO, 1, 2))
        return np.where(self.source == self.station, 0, far)

    def by_cell(self, trace: Trace) -> pd.DataFrame:
        stations, tier = len(trace.stations), self.tier()
        table = self.sums(self.station, self.fills.station, stations)
        table.insert(0, "cell", trace.stations)
        for name in ("macro", "neighbour"):
            served_there = self.station[tier == TIERS.index(name)]
            table[f"{name}_hits"] = np.bincount(served_there, minlength=stations)
        return table

    def by_tier(self) -> pd.DataFrame:
        tier = self.tier()
        return pd.DataFrame(
            {
                "tier": TIERS,
                "requests": np.bincount(tier, minlength=len(TIERS)),
                "bytes": sums_by(tier, self.size, len(TIERS)),
                "delay_s": sums_by(tier, self.delay, len(TIERS)),
            }
        )

    def by_link(self, trace: Trace) -> pd.DataFrame:
        """A row per source and cache with any traffic between them."""
        stations = len(trace.stations)
        links = (stations + 1) * stations
        link = (self.source.astype(np.int64) * stations + self.station) % links
        fill_link = (self.fills.source.astype(np.int64) * stations + self.fills.station) % links
        carried = np.where(self.source == ORIGIN, self.size - self.hit_bytes, self.size)
        source, cache = np.divmod(np.arange(links), stations)
        table = pd.DataFrame(
            {
                "source": np.array([*trace.stations, "origin"])[source],
                "cache": np.array(trace.stations)[cache],
                "requests": np.bincount(link, minlength=links),
                "served_bytes": sums_by(link, carried, links),
                "fill_bytes": sums_by(fill_link, self.fills.size, links),
            }
        )
        used = (source != cache) & ((table["requests"] > 0) | (table["fill_bytes"] > 0))
        return table[used].reset_index(drop=True)

    def by_cause(self, cause: Ints) -> pd.DataFrame:
        missed = self.source == ORIGIN
        return pd.DataFrame(
            {
                "cause": CAUSES,
                "requests": np.bincount(cause[missed], minlength=len(CAUSES)),
                "bytes": sums_by(cause[missed], (self.size - self.hit_bytes)[missed], len(CAUSES)),
            }
        )


def _with_rests(fills: Fills, trace: Trace, network: Network, served: Served) -> Fills:
    """A range that misses, before a hit on its item, must have brought the rest of the item."""
    rows = slice(served.first_row, served.first_row + len(served.source))
    item, missed = trace.item[rows], served.source == ORIGIN
    order = np.argsort(item, kind="stable")
    kept = order[:-1][(np.diff(item[order]) == 0) & missed[order[:-1]] & ~missed[order[1:]]]
    rest = network.size[item[kept]] - trace.asked_bytes(rows, network.size)[kept]
    before = kept[rest > 0] + served.first_row
    rests = Fills(before, np.full(len(before), ORIGIN), trace.station[before], rest[rest > 0])
    return Fills(*map(np.concatenate, zip(vars(fills).values(), vars(rests).values(), strict=True)))


def _by_slot(trace: Trace, network: Network, served: Served, fills: Fills) -> pd.DataFrame:
    bounds = trace.plan_rows[trace.plan_rows >= served.first_row]
    span = _Span.of(trace, network, served, fills, slice(bounds[0], len(trace)))
    starts = bounds[:-1]
    slot = np.repeat(np.arange(len(starts)), np.diff(bounds))
    table = span.sums(slot, slot[span.fills.before - bounds[0]], len(starts))
    table.insert(0, "slot", trace.slot[starts])
    table.insert(1, "time", trace.time[starts])
    table.insert(2, "phase", np.array([phase.name.lower() for phase in Phase])[trace.phase[starts]])
    return table


def first_requests(trace: Trace) -> Ints:
    """Per item, the row of its first request, or the number of rows if it has none."""
    first = np.full(len(trace.catalog), len(trace))
    np.minimum.at(first, trace.item, np.arange(len(trace)))
    return first


def _causes(trace: Trace, served: Served, rows: slice) -> Ints:
    """Why each request would be a miss, as an index into `CAUSES`."""
    own = slice(rows.start - served.first_row, rows.stop - served.first_row)
    cause = np.full(rows.stop - rows.start, CAUSES.index("no room"))
    if served.unforecast is not None:
        cause[served.unforecast[own]] = CAUSES.index("not forecast")
    is_first = first_requests(trace)[trace.item[rows]] == np.arange(rows.start, rows.stop)
    cause[is_first] = CAUSES.index("never seen")
    if served.link_full is not None:
        cause[served.link_full[own]] = CAUSES.index("link full")
    return cause
