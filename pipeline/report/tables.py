"""The rows of the report's tables."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.tiles import interval
from cellcache.pipeline.report.wording import metric, points, signed

MOST_CACHES = 500
_MOST_VERSIONS = 30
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


@dataclass(frozen=True)
class StrategyRow:
    name: str
    metrics: dict[str, float]
    lead: str
    """Over the best reactive policy, for planned strategies."""
    lead_interval: str
    own_metrics: dict[str, str]
    other_network: str | None


def strategy_groups(facts: Facts) -> dict[str, list[StrategyRow]]:
    groups = {title: facts.ranked(kind) for kind, title in _GROUPS.items()}
    return {title: [_row(facts, n) for n in names] for title, names in groups.items() if names}


def _row(facts: Facts, name: str) -> StrategyRow:
    metrics, lead, span = facts.metrics[name], "", ""
    if facts.opponent and facts.kind(name) == "planned":
        found = facts.difference(name, facts.opponent, "hit_ratio")
        lead, span = signed(points(found.estimate)), interval(found, points)
    own = {key: metric(key, value) for key, value in metrics.items() if key not in _COMMON_METRICS}
    return StrategyRow(name, metrics, lead, span, own, facts.other_network(name))


def cell_rows(facts: Facts) -> pd.DataFrame:
    """Where each cell's requests were served under the leading strategy, if it had any."""
    cells = facts.table(facts.featured[0], "cells")
    cells = cells[cells["requests"] > 0]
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
