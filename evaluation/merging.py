"""Puts the outcomes of several macro cells together as that of one network."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cellcache.datasets.trace import Phase
from cellcache.evaluation.changes import Changes
from cellcache.evaluation.outcome import Outcome
from cellcache.evaluation.regions import Region
from cellcache.evaluation.tables import delay_percentiles
from cellcache.placement.contents import Contents
from cellcache.records import Record

_PER_REGION = "macro_cells"
_SUMS = ("requests", "_bytes", "_cost")
"""Figures that end in one of these add up. The others are means over requests."""


def merged_outcome(regions: Sequence[Region], outcomes: Sequence[Outcome]) -> Outcome:
    asked = [
        bytes_asked(region, region.trace.start_of(Phase.TEST), region.trace.start_of(Phase.LIVE))
        for region in regions
    ]
    figures = merged_figures([each.record.figures for each in outcomes], asked)
    if len(delays := [each.delays for each in outcomes if each.delays is not None]) == len(regions):
        figures |= delay_percentiles(np.concatenate(delays))
    return Outcome(
        Record(figures, choices=_merged_choices(regions, outcomes)),
        {name: _summed([each.tables[name] for each in outcomes]) for name in outcomes[0].tables},
        _merged_changes(regions, outcomes),
        merged_contents(regions, [each.held for each in outcomes]),
        merged_contents(regions, [each.next for each in outcomes]),
    )


def merged_figures(parts: Sequence[Mapping[str, float]], asked: list[float]) -> dict[str, float]:
    """`asked` is the bytes behind each part. Percentiles do not combine, and are left out."""
    requests = [part["requests"] for part in parts]
    figures = {}
    for name in parts[0]:
        values = [part[name] for part in parts]
        if name.endswith(_SUMS):
            figures[name] = sum(values)
        elif not name.startswith("delay_p"):
            weights = asked if name == "byte_hit_ratio" else requests
            figures[name] = float(np.average(values, weights=weights))
    return figures


def bytes_asked(region: Region, start: int, stop: int) -> float:
    return float(region.trace.catalog.size[region.trace.item[start:stop]].sum(dtype=float))


def merged_contents(regions: Sequence[Region], parts: Sequence[Contents | None]) -> Contents | None:
    placed = [region.in_network(part) for region, part in zip(regions, parts, strict=True) if part]
    if not placed:
        return None
    columns = zip(*(vars(part).values() for part in placed), strict=True)
    return Contents(*map(np.concatenate, columns))


def own_choices(region: Region, merged: Mapping[str, Any]) -> dict[str, Any]:
    return {**merged, **merged.get(_PER_REGION, {}).get(region.name, {})}


def _merged_choices(regions: Sequence[Region], outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """Each macro cell's own. The note on a strategy's network speaks for all."""
    own = {r.name: each.record.choices for r, each in zip(regions, outcomes, strict=True)}
    first = outcomes[0].record.choices
    return {name: first[name] for name in first.keys() & {"network"}} | {_PER_REGION: own}


def _merged_changes(regions: Sequence[Region], outcomes: Sequence[Outcome]) -> Changes | None:
    parts = [r.in_log(o.changes) for r, o in zip(regions, outcomes, strict=True) if o.changes]
    if not parts:
        return None
    joined = Changes.joined(parts)
    order = np.argsort(joined.before, kind="stable")
    return Changes(*(column[order] for column in vars(joined).values()))


def _summed(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Rows with the same slot and labels become one."""
    rows = pd.concat(tables, ignore_index=True)
    amounts = [name for name in rows.select_dtypes("number") if name != "slot"]
    keys = [name for name in rows if name not in amounts]
    rules = {name: "min" if name == "time" else "sum" for name in amounts}
    return rows.groupby(keys, sort="slot" in keys, as_index=False).agg(rules)[rows.columns]
