"""Merges the outcomes of macro cells, which are replayed apart."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cellcache.columns import partitions
from cellcache.datasets.regions import Region
from cellcache.datasets.renumbering import new_codes
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.metrics.rates import rate_metrics
from cellcache.evaluation.metrics.tables import delay_percentiles
from cellcache.evaluation.replay.changes import ChangeLog, Changes
from cellcache.placement.contents import Contents
from cellcache.records import Record

_PER_REGION = "macro_cells"
_TIMES = {"slot", "interval"}
_SUMS = ("requests", "_bytes", "_cost", "revalidations", "refetches")
"""Metrics that end in one of these add up. The others are means over requests."""


def merged_outcome(regions: Sequence[Region], outcomes: Sequence[Outcome]) -> Outcome:
    asked = [each.tables["cells"]["bytes"].sum() for each in outcomes]
    metrics = merged_metrics([each.record.metrics for each in outcomes], asked)
    if len(delays := [each.delays for each in outcomes if each.delays is not None]) == len(regions):
        metrics |= delay_percentiles(np.concatenate(delays))
    tables = {name: _summed([o.tables[name] for o in outcomes]) for name in outcomes[0].tables}
    for name in tables.keys() & {"rates", "stock_rates"}:
        metrics |= rate_metrics(tables[name], name.removesuffix("rates"))
    return Outcome(
        Record(metrics, choices=_merged_choices(regions, outcomes)),
        tables,
        _merged_changes(regions, outcomes),
        merged_contents(regions, [each.held for each in outcomes]),
        merged_contents(regions, [each.next for each in outcomes]),
    )


def merged_metrics(parts: Sequence[Mapping[str, float]], asked: list[float]) -> dict[str, float]:
    """`asked` is the bytes behind each part. Percentiles do not combine, and are left out."""
    requests = [part["requests"] for part in parts]
    metrics = {}
    for name in parts[0]:
        values = [part[name] for part in parts]
        if name.endswith(_SUMS):
            metrics[name] = sum(values)
        elif not name.startswith("delay_p"):
            weights = asked if name == "byte_hit_ratio" else requests
            metrics[name] = float(np.average(values, weights=weights))
    return metrics


def own_contents(region: Region, whole: Contents) -> Contents:
    station = new_codes(region.stations, len(region.whole.stations))[whole.station]
    return replace(whole.part(station >= 0), station=station[station >= 0])


def merged_contents(regions: Sequence[Region], parts: Sequence[Contents | None]) -> Contents | None:
    placed = [
        replace(part, station=region.stations[part.station])
        for region, part in zip(regions, parts, strict=True)
        if part
    ]
    if not placed:
        return None
    columns = zip(*(vars(part).values() for part in placed), strict=True)
    return type(placed[0])(*map(np.concatenate, columns))


def own_choices(macro: str, merged: Mapping[str, Any]) -> dict[str, Any]:
    """Those that hold under the macro station of this name."""
    return {**merged, **merged.get(_PER_REGION, {}).get(macro, {})}


def _merged_choices(regions: Sequence[Region], outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """Each macro cell's own. The note on a strategy's network speaks for all."""
    own = {r.name: each.record.choices for r, each in zip(regions, outcomes, strict=True)}
    first = outcomes[0].record.choices
    return {name: first[name] for name in first.keys() & {"network"}} | {_PER_REGION: own}


def _merged_changes(regions: Sequence[Region], outcomes: Sequence[Outcome]) -> Changes | None:
    parts = [
        replace(own, before=region.in_whole(own.before), station=region.stations[own.station])
        for region, outcome in zip(regions, outcomes, strict=True)
        if (own := outcome.changes)
    ]
    if not parts:
        return None
    merged = ChangeLog()
    for rows in partitions(0, len(regions[0].whole) + 1):
        bounds = [rows.start, rows.stop]
        joined = Changes.joined([x.part(slice(*np.searchsorted(x.before, bounds))) for x in parts])
        merged.add(joined.part(np.argsort(joined.before, kind="stable")))
    return merged.all()


def _summed(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Rows with the same slot or interval, and the same labels, become one."""
    rows = pd.concat(tables, ignore_index=True)
    amounts = [name for name in rows.select_dtypes("number") if name not in _TIMES]
    keys = [name for name in rows if name not in amounts]
    rules = {name: "min" if name == "time" else "sum" for name in amounts}
    return rows.groupby(keys, sort=not _TIMES.isdisjoint(keys), as_index=False).agg(rules)[
        rows.columns
    ]
