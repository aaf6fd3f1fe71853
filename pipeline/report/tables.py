"""The rows of the report's tables."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.schemes import strategy_line
from cellcache.pipeline.report.tiles import interval
from cellcache.pipeline.report.wording import mbps, metric, percent, points, seconds, signed, size

MOST_CACHES = 30
_MOST_VERSIONS = 30
_SAME_SHARE = 0.005
_GROUPS = {
    "planned": "Planned ahead",
    "reactive": "Reactive, in the same caches",
    "pooled": "Reactive, as one pooled cache",
    "bound": "With foresight or endless room, for reference",
}
_COMMON_METRICS = {
    *("requests", "hit_ratio", "byte_hit_ratio", "edge_hit_ratio", "mean_delay_s"),
    *("origin_bytes", "origin_fill_bytes", "cache_fill_bytes", "between_cache_bytes"),
    *("delay_p50_s", "delay_p95_s", "delay_p99_s", "origin_p95_mbps", "origin_peak_mbps"),
    *("origin_requests", "revalidations", "refetches"),
    "stock_origin_p95_mbps",
    "stock_origin_peak_mbps",
}
_DROPS = {
    "method": "Not a counted method, such as POST or CONNECT",
    "status": "Not a counted status, such as 304 or 404",
    "query": "A query or a script's URL",
    "malformed": "Could not be read",
    "noise": "A server's message, and no request",
    "duplicate": "Already in another file",
    "late": "Too old for the update that brought it",
    "stray": "A stray date, far from the rest of the log",
    "quick_look": "For an item outside the quick look",
}
_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "From origin": ("origin_bytes", size),
    "Of which fills": ("origin_fill_bytes", size),
    "Origin requests": ("origin_requests", "{:,.0f}".format),
    "Revalidated": ("revalidations", "{:,.0f}".format),
    "Copied between caches": ("cache_fill_bytes", size),
    "Own-cell hits": ("edge_hit_ratio", percent),
    "Byte hits": ("byte_hit_ratio", percent),
    "Origin, p95": ("origin_p95_mbps", mbps),
    "Mean delay": ("mean_delay_s", seconds),
}
_OWN_METRICS = {
    "backhaul_bytes": "Sent from the macro station to the cells",
    "shared_bytes": "Sent between cells",
    "delivery_cost": "Both, with bytes between cells at their lower cost",
    "unforecast_backhaul_bytes": "Sent to the cells for items outside the forecast",
    "predicted_backhaul_bytes": "Sent to the cells, by the paper's formula",
    "predicted_shared_bytes": "Sent between cells, by the paper's formula",
    "predicted_delivery_cost": "Both, by the paper's formula",
    "predicted_uncoded_backhaul_bytes": "Sent to the cells by the formula, with uncoded parts",
}


@dataclass(frozen=True)
class StrategyRow:
    name: str
    forecaster: str | None
    explanation: str
    hit_ratio: float
    lead: str
    """Over the opponent, for planned strategies."""
    lead_interval: str
    own_metrics: dict[str, str]
    other_network: str | None


def strategy_groups(facts: Facts) -> dict[str, list[StrategyRow]]:
    groups = {title: facts.ranked(kind) for kind, title in _GROUPS.items()}
    return {title: [_row(facts, n) for n in names] for title, names in groups.items() if names}


def strategy_columns(facts: Facts) -> dict[str, dict[str, str]]:
    """By heading and strategy. A column that says nothing of its own is left out."""
    columns = {}
    for heading, (key, show) in _COLUMNS.items():
        rows = {name: own for name, own in facts.metrics.items() if key in own}
        column = {name: show(own[key]) for name, own in rows.items()}
        repeats_hits = key.endswith("hit_ratio") and all(
            abs(own[key] - own["hit_ratio"]) < _SAME_SHARE
            for name, own in rows.items()
            if facts.kind(name) in ("planned", "reactive")
        )
        if (column and key in ("origin_bytes", "origin_requests")) or (
            len(set(column.values())) > 1 and not repeats_hits
        ):
            columns[heading] = column
    return columns


def _row(facts: Facts, name: str) -> StrategyRow:
    lead = ""
    span = ""
    if facts.opponent not in (None, name) and facts.kind(name) == "planned":
        found = facts.difference(name, str(facts.opponent), "hit_ratio")
        lead = signed(points(found.estimate))
        span = interval(found, points)
    explanation = strategy_line(name)
    if twin := facts.with_counts(name):
        explanation += f" With plain counts it serves {percent(facts.metrics[twin]['hit_ratio'])}."
    metrics = facts.metrics[name]
    own = {
        _OWN_METRICS.get(key, key.replace("_", " ")): metric(key, value)
        for key, value in metrics.items()
        if key not in _COMMON_METRICS
    }
    return StrategyRow(
        name,
        facts.forecaster(name),
        explanation,
        metrics["hit_ratio"],
        lead,
        span,
        own,
        facts.other_network(name),
    )


def cell_rows(facts: Facts) -> pd.DataFrame:
    """Where each cell's requests were served under the leading strategy; the busiest first."""
    cells = facts.table(facts.featured[0], "cells")
    cells = cells[cells["requests"] > 0].sort_values("requests", ascending=False, kind="stable")
    counts = {"own": cells["edge_hits"], "macro": cells["macro_hits"]}
    counts |= {"neighbour": cells["neighbour_hits"], "origin": cells["requests"] - cells["hits"]}
    shares = {tier: count / cells["requests"] for tier, count in counts.items()}
    return cells[["cell", "requests"]].assign(**shares)


def dropped_rows(facts: Facts) -> list[tuple[str, float]]:
    """Over the run and all its updates."""
    dropped: Counter[str] = Counter()
    for record in (facts.stages["ingest"], *facts.updates.values()):
        for name, count in record.metrics.items():
            if name.startswith("dropped_"):
                dropped[name.removeprefix("dropped_")] += int(count)
    return [(_DROPS.get(reason, reason), count) for reason, count in dropped.most_common()]


def forecast_rows(facts: Facts) -> dict[str, dict[str, float]]:
    """The forecasters that could be scored, best first."""
    scored = {
        stage.removeprefix("forecast@"): record.metrics
        for stage, record in facts.stages.items()
        if stage.startswith("forecast@") and "log_loss" in record.metrics
    }
    return dict(sorted(scored.items(), key=lambda entry: entry[1]["log_loss"]))


def history_rows(facts: Facts) -> list[dict[str, Any]]:
    """The latest versions, newest first."""
    rows = []
    for version, event in list(enumerate(facts.manifest.history, start=1))[
        : -_MOST_VERSIONS - 1 : -1
    ]:
        record = facts.updates.get(version)
        metrics = record.metrics if record else {}
        if event.kind == "run":
            test = facts.stages.get(f"forecast@{facts.manifest.forecaster}")
            metrics = (
                {f"drift_{name}": value for name, value in test.metrics.items()} if test else {}
            )
        rows.append({"version": version, "event": event, "metrics": metrics})
    return rows
