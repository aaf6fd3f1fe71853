"""Serves a log from caches whose contents are given, within the links' capacities."""

from collections.abc import Iterator
from dataclasses import fields

import numpy as np

from cellcache.arrays import Ints
from cellcache.columns import GrowingColumn, by_partition, new_column, partitions
from cellcache.datasets.trace import Phase, Trace
from cellcache.evaluation.metrics.tables import Fills, Served, metrics_of
from cellcache.evaluation.replay.changes import Changes
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.placement.contents import Contents
from cellcache.placement.lookup import Holdings, LastRequest, Router, Terms, follow, plain
from cellcache.placement.network import ORIGIN, Network


def new_router(
    trace: Trace,
    network: Network,
    *,
    cells_first: bool = False,
    seconds: float | None = None,
    may_hold: Trace | Changes | None = None,
) -> Router:
    """A router over empty caches, which `may_hold` what the trace asks them for by default.

    `seconds` are by default the trace's `window_seconds`.
    """
    span = (seconds or window_seconds(trace)) if network.has_limits else 1.0
    window = by_partition(lambda rows: windows(trace, rows, span), len(trace) * network.has_limits)
    holdings = Holdings.of(network, cells_first, _copies(trace if may_hold is None else may_hold))
    macro_holds = new_column(len(trace) if network.server else 0, bool)
    return Router.of(network, holdings, span)._replace(
        terms=Terms.none()._replace(macro_holds=macro_holds),
        item=plain(trace.item, np.int32),
        station=plain(trace.station, np.int32),
        window=plain(window, np.int64),
        source=new_column(len(trace), np.int32, ORIGIN),
        link_full=new_column(len(trace), bool),
    )


def _copies(lines: Trace | Changes) -> Iterator[tuple[Ints, Ints]]:
    for rows in partitions(0, len(lines.item)):
        yield lines.station[rows], lines.item[rows]


def served_so_far(router: Router, first_row: int) -> Served:
    terms = router.terms
    return Served(
        first_row,
        router.source[first_row:],
        link_full=router.link_full[first_row:],
        admission=terms.admission[first_row:] if len(terms.admission) else None,
        macro_holds=terms.macro_holds[first_row:] if len(terms.macro_holds) else None,
    )


def window_seconds(trace: Trace) -> float:
    """A slot; where those count requests, as long as the mean slot before the test."""
    if trace.slots.seconds is not None:
        return trace.slots.seconds
    rows = trace.start_of(Phase.TEST) or len(trace)
    return max(float(trace.time[rows - 1] - trace.time[0]) * (trace.slots.requests or 1) / rows, 1)


def windows(trace: Trace, rows: slice, seconds: float) -> Ints:
    """For each of `rows`, the span of time in which its link's budget counts."""
    if trace.slots.seconds is not None:
        return trace.slot[rows]
    return ((trace.time[rows] - trace.time[:1]) // seconds).astype(np.int64)


def play(
    trace: Trace,
    network: Network,
    changes: Changes,
    first_row: int,
    *,
    cells_first: bool = False,
    planned: Ints | None = None,
) -> tuple[Served, Fills]:
    """Start with empty caches before `first_row`. See `Router` for `planned`."""
    router = new_router(trace, network, cells_first=cells_first, may_hold=changes)
    if planned is not None:
        router = router._replace(planned=plain(planned, np.int32))
    fills = [GrowingColumn(np.int64) for _ in fields(Fills)]
    done = 0
    last = LastRequest()
    for rows in partitions(int(first_row), len(trace)):
        due = int(np.searchsorted(changes.before, rows.stop))
        own = changes.part(slice(done, due))
        done = due
        journal = own.journal()
        journal[:, 0] -= rows.start
        source = follow(router.part(rows), journal, last)
        last = LastRequest.of(router, rows.stop - 1)
        columns = (own.before, source, own.station, network.size[own.item], own.item)
        for column, values in zip(fills, columns, strict=True):
            column.append(values[source != own.station])
    return served_so_far(router, first_row), Fills(*(column.values() for column in fills))


def score_contents(
    scenario: Scenario, first_row: int, contents: Contents, *, cells_first: bool = False
) -> dict[str, float]:
    """The metrics of unchanging contents on the requests from `first_row` on."""
    changes = Changes.between(Contents.empty(), contents, first_row)
    served, _ = play(scenario.trace, scenario.network, changes, first_row, cells_first=cells_first)
    return metrics_of(scenario.trace, scenario.network, served, Fills.none(), first_row)
