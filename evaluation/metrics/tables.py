"""From what happened to each request to the metrics and tables that all strategies share.

Every column is a sum, so rows can be pooled or resampled and `ratios` applied to the result.
`slots` covers the validation phase and all after it; the other tables cover the test phase.
"""

import numpy as np
import pandas as pd

from cellcache.arrays import Bools, Floats, Ints, sums_by
from cellcache.columns import joined, partitions
from cellcache.datasets.trace import Phase, Trace
from cellcache.demand import Demand
from cellcache.evaluation.metrics.freshness import with_origin_use
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.metrics.rates import origin_rates, rate_metrics
from cellcache.evaluation.metrics.ratios import ORIGIN_TOTALS, TOTALS, ratios
from cellcache.evaluation.metrics.sums import (
    AMOUNTS,
    BYTES,
    CAUSES,
    DELAY,
    EXPIRY_CAUSES,
    HIT_BYTES,
    REQUESTS,
    Found,
    Sums,
    add_up,
    with_rests,
)
from cellcache.evaluation.metrics.sums import Fills as Fills
from cellcache.evaluation.metrics.sums import Served as Served
from cellcache.placement.network import MACRO, ORIGIN, Network
from cellcache.records import Record

TIERS = ("own", "macro", "neighbour", "origin")


def is_unforecast(items: Ints, demand: Demand) -> Bools:
    """For each of `items`, whether no station expects a request for it."""
    return ~np.isin(items, demand.expected_items(), kind="table")


def summarise(trace: Trace, network: Network, served: Served, fills: Fills) -> Outcome:
    """The common metrics and tables. Add your own to `record.metrics` and `tables`."""
    test = slice(trace.start_of(Phase.TEST), trace.start_of(Phase.LIVE))
    bounds = trace.plan_rows[trace.plan_rows >= served.first_row]
    served, fills = with_origin_use(trace, network, served, fills)
    fills = with_rests(fills, trace, network, served)
    sums, counted = add_up(trace, network, served, bounds, test), _within(fills, test)
    fetched = counted.part(counted.source == ORIGIN)
    taken = sums.missed_bytes
    causes: tuple[str, ...] = CAUSES
    if served.origin is not None:
        taken = served.origin.fetched[test.start - served.first_row :][: test.stop - test.start]
        causes += EXPIRY_CAUSES
    rates = origin_rates(trace, test, taken, fetched.before, fetched.size)
    misses, missed_bytes = sums.causes[: len(causes)].T
    in_slots = _within(fills, slice(bounds[0], len(trace)))
    by_tier = _by_station_and_tier(network, sums)
    tables = {
        "slots": _by_slot(trace, sums, in_slots, bounds),
        "cells": _by_cell(trace, by_tier, counted),
        "tiers": _by_tier(by_tier),
        "links": _by_link(trace, network, sums, counted),
        "misses": pd.DataFrame(
            {"cause": causes, "requests": misses.astype(np.int64), "bytes": missed_bytes}
        ),
        "rates": rates,
    }
    metrics = _metrics(network, sums, counted) | rate_metrics(rates)
    if served.origin is not None:
        slots, cells, links = (tables[name] for name in ("slots", "cells", "links"))
        by_slot = _origin_use(served, in_slots, slice(bounds[0], len(trace)), bounds)
        by_cell = _origin_use(served, counted, test, trace)
        slots[list(by_slot)], cells[list(by_cell)] = by_slot, by_cell
        metrics |= by_cell.sum().to_dict()
        is_origin = links["source"] == "origin"
        missed = cells.set_index("cell").eval("origin_bytes - origin_fill_bytes")
        links.loc[is_origin, "served_bytes"] = links["cache"][is_origin].map(missed)
    return Outcome(Record(metrics), tables, delays=sums.delay)


def metrics_of(
    trace: Trace, network: Network, served: Served, fills: Fills, first_row: int
) -> dict[str, float]:
    """The common metrics of the requests from `first_row` on."""
    rows = slice(first_row, len(trace))
    bounds = np.array([first_row, len(trace)])
    served, fills = with_origin_use(trace, network, served, fills)
    fills = _within(with_rests(fills, trace, network, served), rows)
    metrics = _metrics(network, add_up(trace, network, served, bounds, rows), fills)
    if served.origin is not None:
        metrics |= _origin_use(served, fills, rows, bounds).sum().to_dict()
    return metrics


def _origin_use(served: Served, fills: Fills, rows: slice, groups: Ints | Trace) -> pd.DataFrame:
    """The sums of `rows`, by slot if `groups` are the slots' bounds, or else by a trace's cells."""
    assert served.origin is not None
    fills = fills.part(fills.source == ORIGIN)
    by_cell = isinstance(groups, Trace)
    count = len(groups.stations) if isinstance(groups, Trace) else len(groups) - 1

    def group_of(own: Ints) -> Ints:
        if isinstance(groups, Trace):
            return groups.station[own]
        return np.searchsorted(groups, own, side="right") - 1

    sums = np.zeros((len(ORIGIN_TOTALS), count))
    group = fills.station if by_cell else group_of(fills.before)
    sums[:2] = sums_by(group, fills.size, count), np.bincount(group, minlength=count)
    for part in partitions(rows.start, rows.stop):
        use = served.origin.part(slice(part.start - served.first_row, part.stop - served.first_row))
        stale = (use.found == Found.REVALIDATED, use.found == Found.REFETCHED)
        group = group_of(np.arange(part.start, part.stop))
        sums += [sums_by(group, each, count) for each in (use.fetched, use.requests, *stale)]
    return pd.DataFrame(sums.T, columns=list(ORIGIN_TOTALS))


def delay_percentiles(delays: Floats) -> dict[str, float]:
    """The least delays that so many percent of the requests keep to."""
    # Sorting is quicker than selecting where many delays are equal.
    ordered = joined(delays, np.zeros(0 if len(delays) else 1))
    ordered.sort()
    return {f"delay_p{x}_s": float(ordered[-(-len(ordered) * x // 100) - 1]) for x in (50, 95, 99)}


def _within(fills: Fills, rows: slice) -> Fills:
    return fills.part((fills.before >= rows.start) & (fills.before < rows.stop))


def _table(amounts: Floats, fills: Fills, fill_group: Ints) -> pd.DataFrame:
    """From `[group, amount]`, and each fill's group."""
    groups, from_origin = len(amounts), fills.source == ORIGIN
    columns = {
        name: column.astype(np.int64) if at < BYTES else column
        for at, (name, column) in enumerate(zip(AMOUNTS, amounts.T, strict=True))
    }
    columns["origin_fill_bytes"] = sums_by(fill_group, fills.size * from_origin, groups)
    columns["cache_fill_bytes"] = sums_by(fill_group, fills.size * ~from_origin, groups)
    columns["origin_bytes"] = columns["bytes"] - columns["hit_bytes"] + columns["origin_fill_bytes"]
    return pd.DataFrame(columns)


def _by_station_and_tier(network: Network, sums: Sums) -> Floats:
    """`[station, tier, amount]`."""
    source = network.sources
    station = np.broadcast_to(np.arange(network.stations), source.shape)
    far = np.where(source == ORIGIN, 3, np.where(source == MACRO, 1, 2))
    by_tier = np.zeros((network.stations, len(TIERS), len(AMOUNTS)))
    np.add.at(by_tier, (station, np.where(source == station, 0, far)), sums.links)
    return by_tier


def _metrics(network: Network, sums: Sums, fills: Fills) -> dict[str, float]:
    tiers = _by_station_and_tier(network, sums).sum(axis=0)
    total = _table(tiers.sum(axis=0)[None], fills, np.zeros_like(fills.station)).iloc[0]
    metrics = ratios(total) | {name: total[name] for name in TOTALS}
    metrics["between_cache_bytes"] = tiers[1:-1, BYTES].sum() + total["cache_fill_bytes"]
    metrics |= delay_percentiles(sums.delay)
    return {"requests": len(sums.delay)} | {name: float(x) for name, x in metrics.items()}


def _by_slot(trace: Trace, sums: Sums, fills: Fills, bounds: Ints) -> pd.DataFrame:
    starts = bounds[:-1]
    table = _table(sums.slots, fills, np.searchsorted(starts, fills.before, side="right") - 1)
    table.insert(0, "slot", trace.slot[starts])
    table.insert(1, "time", trace.time[starts])
    table.insert(2, "phase", np.array([phase.name.lower() for phase in Phase])[trace.phase[starts]])
    return table


def _by_cell(trace: Trace, by_tier: Floats, fills: Fills) -> pd.DataFrame:
    table = _table(by_tier.sum(axis=1), fills, fills.station)
    table.insert(0, "cell", trace.stations)
    for name in ("macro", "neighbour"):
        table[f"{name}_hits"] = by_tier[:, TIERS.index(name), REQUESTS].astype(np.int64)
    return table


def _by_tier(by_tier: Floats) -> pd.DataFrame:
    tiers = by_tier.sum(axis=0)
    requests = tiers[:, REQUESTS].astype(np.int64)
    return pd.DataFrame(
        {"tier": TIERS, "requests": requests, "bytes": tiers[:, BYTES], "delay_s": tiers[:, DELAY]}
    )


def _by_link(trace: Trace, network: Network, sums: Sums, fills: Fills) -> pd.DataFrame:
    """A row per source and cache with any traffic between them."""
    links, stations = sums.links, len(trace.stations)
    link = (
        network.source_rows(fills.source).astype(np.int64) % len(links) * stations + fills.station
    )
    filled = sums_by(link, fills.size, len(links) * stations).reshape(-1, stations)
    carried = links[:, :, BYTES].copy()
    carried[ORIGIN] -= links[ORIGIN, :, HIT_BYTES]
    is_used = (links[:, :, REQUESTS] > 0) | (filled > 0)
    is_used &= network.sources != np.arange(stations)
    row, cache = np.nonzero(is_used)
    return pd.DataFrame(
        {
            "source": np.array([*trace.stations, "origin"])[network.sources[row, cache]],
            "cache": np.array(trace.stations)[cache],
            "requests": links[row, cache, REQUESTS].astype(np.int64),
            "served_bytes": carried[row, cache],
            "fill_bytes": filled[row, cache],
        }
    )
