"""Splits a network into macro cells that share only the forecast, and merges their outcomes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from cellcache.arrays import Ints
from cellcache.datasets.trace import Phase, Trace
from cellcache.errors import InputError
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.metrics.rates import rate_metrics
from cellcache.evaluation.metrics.tables import delay_percentiles
from cellcache.evaluation.replay.changes import Changes
from cellcache.placement.contents import Contents
from cellcache.records import Record

_PER_REGION = "macro_cells"
_TIMES = {"slot", "interval"}
_SUMS = ("requests", "_bytes", "_cost")
"""Metrics that end in one of these add up. The others are means over requests."""


@dataclass(frozen=True)
class Region:
    """A macro station and its small cells, with their users' requests as a log of its own."""

    trace: Trace
    stations: Ints
    """Each of its stations in the whole network."""
    rows: Ints
    """Each of its rows in the whole log, and then the end of that."""
    share: float
    """Its share of the requests in the training phase."""

    @classmethod
    def of(cls, whole: Trace, macro: int) -> Self:
        cells = [at for at, parent in enumerate(whole.parents) if parent == macro != at]
        stations = np.array([macro, *cells])
        own_station = np.full(len(whole.stations), -1, whole.station.dtype)
        own_station[stations] = np.arange(len(stations))
        rows = np.flatnonzero((own_station >= 0)[whole.station])
        trained = whole.start_of(Phase.VALIDATION)
        share = int(np.searchsorted(rows, trained)) / max(trained, 1)
        users, user = _by_first_request(whole.user[rows])
        per_slot = whole.slots.requests and max(round(whole.slots.requests * share), 1)
        trace = Trace(
            time=whole.time[rows],
            user=user,
            item=whole.item[rows],
            rating=whole.rating[rows],
            station=own_station[whole.station[rows]],
            slot=whole.slot[rows],
            phase=whole.phase[rows],
            user_ids=whole.user_ids.take(users),
            catalog=replace(
                whole.catalog, known_from=np.searchsorted(rows, whole.catalog.known_from)
            ),
            stations=tuple(whole.stations[at] for at in stations),
            slots=replace(whole.slots, requests=per_slot),
            part=None if whole.part is None else whole.part[rows],
        )
        return cls(trace, stations, np.append(rows, len(whole)), share)

    @property
    def name(self) -> str:
        return self.trace.stations[0]

    def slots_in(self, whole: Trace) -> Ints:
        """For each of its plans, the place in `whole.plan_rows` of that slot."""
        return np.searchsorted(whole.plan_rows, self.rows[self.trace.plan_rows], side="right") - 1

    def own_contents(self, whole: Contents) -> Contents:
        entry, station = np.nonzero(whole.station[:, None] == self.stations)
        return replace(whole.part(entry), station=station)

    def in_network(self, own: Contents) -> Contents:
        return replace(own, station=self.stations[own.station])

    def in_log(self, own: Changes) -> Changes:
        return replace(own, before=self.rows[own.before], station=self.stations[own.station])


def regions_of(trace: Trace) -> list[Region]:
    refuse_idle_macros(trace)
    return [Region.of(trace, macro) for macro in trace.macro_stations]


def refuse_idle_macros(trace: Trace) -> None:
    """Each macro cell is tuned and scored on its own requests, so it needs some in each phase."""
    if not trace.parents:
        return
    for phase in (Phase.TRAIN, Phase.VALIDATION, Phase.TEST):
        rows = slice(trace.start_of(phase), trace.start_of(Phase(phase + 1)))
        active = {trace.parents[at] for at in np.flatnonzero(np.bincount(trace.station[rows]))}
        for macro in sorted(set(trace.macro_stations) - active):
            raise InputError(
                f"The cells of {trace.stations[macro]!r} have no requests in the "
                f"{phase.name.lower()} phase. In network.macros, put them under another station."
            )


def _by_first_request(user: Ints) -> tuple[Ints, Ints]:
    """The distinct users in order of appearance, and each request's place among them."""
    users, first, place = np.unique(user, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return users[order], np.argsort(order).astype(user.dtype)[place]


def merged_outcome(regions: Sequence[Region], outcomes: Sequence[Outcome]) -> Outcome:
    asked = [
        bytes_asked(region, region.trace.start_of(Phase.TEST), region.trace.start_of(Phase.LIVE))
        for region in regions
    ]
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


def bytes_asked(region: Region, start: int, stop: int) -> float:
    return float(region.trace.catalog.size[region.trace.item[start:stop]].sum(dtype=float))


def merged_contents(regions: Sequence[Region], parts: Sequence[Contents | None]) -> Contents | None:
    placed = [region.in_network(part) for region, part in zip(regions, parts, strict=True) if part]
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
    parts = [r.in_log(o.changes) for r, o in zip(regions, outcomes, strict=True) if o.changes]
    if not parts:
        return None
    joined = Changes.joined(parts)
    order = np.argsort(joined.before, kind="stable")
    return Changes(*(column[order] for column in vars(joined).values()))


def _summed(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Rows with the same slot or interval, and the same labels, become one."""
    rows = pd.concat(tables, ignore_index=True)
    amounts = [name for name in rows.select_dtypes("number") if name not in _TIMES]
    keys = [name for name in rows if name not in amounts]
    rules = {name: "min" if name == "time" else "sum" for name in amounts}
    return rows.groupby(keys, sort=not _TIMES.isdisjoint(keys), as_index=False).agg(rules)[
        rows.columns
    ]
