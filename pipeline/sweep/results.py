"""A sweep's table, the cache that each strategy needs, and the plots."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from cellcache.evaluation.plots import Plot, Point, draw
from cellcache.evaluation.study import mean_over_seeds
from cellcache.pipeline.runs.summary import aligned
from cellcache.progress import log
from cellcache.text import printable, to_spreadsheet
from cellcache.units import format_bytes, parse_bytes

_SIZE_KEYS = ("network.cell_cache", "network.macro_cache")
_SIZE_LABEL = "All caches together (% of the catalogue's bytes)"
_NEEDED_COLUMNS = ["setting", "target_hit_ratio", "strategy", "capacity_bytes", "limit"]


def cache_needed(table: pd.DataFrame, keys: list[str], targets: Sequence[float]) -> pd.DataFrame:
    """The least total capacity with each hit ratio, interpolated between the sizes swept.

    `limit` is `at most` where the smallest size was enough, and `more than` where none was.
    """
    rows = []
    for setting, runs in _settings(table, keys):
        runs = runs[runs.kind != "bound"]
        if runs.capacity_bytes.nunique() < 2:
            continue
        curves = runs.groupby(["strategy", "capacity_bytes"]).hit_ratio.mean()
        for target in targets or _round_targets(runs):
            for strategy in runs.strategy.unique():
                rows.append((setting, target, strategy, *_first_reach(curves[strategy], target)))
    return pd.DataFrame(rows, columns=_NEEDED_COLUMNS)


def write_results(table: pd.DataFrame, needed: pd.DataFrame, keys: list[str], out: Path) -> None:
    for name, frame in {"table": table, "cache-needed": needed}.items():
        safe = frame.map(lambda cell: to_spreadsheet(cell) if isinstance(cell, str) else cell)
        safe.to_csv(out / f"{name}.csv", index=False, lineterminator="\r\n")
    (out / "plots").mkdir()
    for plot, points in _all_plots(table, keys):
        draw(plot, points, out / "plots")


def warn_of_idle_seeds(table: pd.DataFrame, keys: list[str]) -> None:
    """Several seeds that gave one hit ratio are one sample, and say nothing of chance."""
    done = table[table.error == ""]
    if done.empty:
        return
    done = done[done.kind != "bound"]
    others = [key for key in keys if key != "seed"]
    hit_ratios = done.groupby(["strategy", *others], sort=False, dropna=False).hit_ratio
    by_strategy = hit_ratios.agg(["count", "nunique"]).groupby("strategy", sort=False).max()
    idle = by_strategy.index[(by_strategy["count"] > 1) & (by_strategy["nunique"] == 1)]
    if len(idle):
        log.warning(
            "The seeds changed no hit ratio of %s, so it has no interval. They redraw the cells "
            "only if there are several, and no column, site or mapping names them.",
            ", ".join(idle),
        )


def describe(table: pd.DataFrame, needed: pd.DataFrame) -> str:
    """The cache needed; where sizes were not swept, the hit ratio of each point."""
    blocks = []
    for setting, rows in needed.groupby("setting", sort=False):
        lines = [["strategy", *(f"{target:g}" for target in rows.target_hit_ratio.unique())]]
        for strategy, own in rows.groupby("strategy", sort=False):
            sizes = map(format_bytes, own.capacity_bytes)
            lines.append([strategy, *map("{} {}".format, own.limit, sizes)])
        heading = f"All caches together, for each hit ratio. {printable(setting)}".strip()
        blocks.append(f"{heading}\n{aligned(lines, 1)}")
    done = table[table.error == ""]
    if blocks or done.empty:
        return "\n\n".join(blocks)
    columns = list(done.columns[1 : done.columns.get_loc("seed") + 1])
    lines = [[*columns, "strategy", "hits"]] + [
        [*(printable(str(row[key])) for key in columns), row["strategy"], f"{row['hit_ratio']:.3f}"]
        for _, row in done.iterrows()
    ]
    return aligned(lines, len(columns) + 1)


def _settings(table: pd.DataFrame, keys: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    """The finished rows, in groups that differ only in cache size and seed."""
    done = table[table.error == ""]
    others = [key for key in keys if key != "seed" and not key.startswith(_SIZE_KEYS)]
    labels = [" ".join(f"{key}={row[key]}" for key in others) for _, row in done.iterrows()]
    if labels:
        yield from done.groupby(np.array(labels), sort=False)


def _round_targets(runs: pd.DataFrame) -> list[float]:
    best = runs.groupby("capacity_bytes").hit_ratio.max()
    inside = np.linspace(best.min(), best.max(), 5)[1:-1]
    return sorted({max(round(float(value), 2), 0.01) for value in inside})


def _first_reach(hit_ratio: pd.Series, target: float) -> tuple[int, str]:
    sizes, hits = hit_ratio.index.to_numpy(), hit_ratio.to_numpy()
    if hits.max() < target:
        return int(sizes[-1]), "more than"
    first = int(np.argmax(hits >= target))
    if first == 0:
        return int(sizes[0]), "at most"
    around = slice(first - 1, first + 1)
    return round(np.interp(target, hits[around], sizes[around])), ""


def _all_plots(table: pd.DataFrame, keys: list[str]) -> Iterator[tuple[Plot, pd.DataFrame]]:
    groups = list(_settings(table, keys))
    if any(runs.capacity_bytes.nunique() > 1 for _, runs in groups):
        for number, (setting, runs) in enumerate(groups, start=1):
            suffix = f"-{number}" if len(groups) > 1 else ""
            share = 100 * runs.capacity_bytes / runs.catalog_bytes
            by_size = runs.assign(x=share).sort_values("x", kind="stable")
            yield from _plots(by_size, suffix, setting, _SIZE_LABEL)
    elif groups:
        labelled = [runs.assign(x=setting or "all seeds") for setting, runs in groups]
        yield from _plots(pd.concat(labelled), "", "", "")


def _plots(
    runs: pd.DataFrame, suffix: str, setting: str, size_label: str
) -> Iterator[tuple[Plot, pd.DataFrame]]:
    """Against cache size if there is a `size_label`, else against the setting."""
    runs = runs[runs.strategy != "infinite"]
    where = "\n" + setting.replace("$", r"\$") if setting else ""
    if not size_label:
        runs = runs.assign(x=runs.x.str.replace("$", r"\$").str.replace(" ", "\n"))

    def means(column: str) -> pd.DataFrame:
        # Two ways to divide one total capacity share an x, and must not count as two seeds.
        by_seed = runs.groupby(["strategy", "x", "seed"], sort=False)[column].mean()
        table = mean_over_seeds([Point(name, x, y) for (name, x, _), y in by_seed.items()])
        is_constant = by_seed.groupby(["strategy", "x"], sort=False).nunique().to_numpy() == 1
        table.loc[is_constant, ["low", "high"]] = np.nan
        return table

    for name, column, title, label in (
        ("hit-ratio", "hit_ratio", "Hit ratio", "Hit ratio (share of requests)"),
        ("delay", "mean_delay_s", "Delay", "Mean delay (s)"),
    ):
        title += " against cache size" * bool(size_label) + where
        yield Plot(name + suffix, title, size_label, label, []), means(column)
    sent = means("origin_bytes")["mean"]
    unit = format_bytes(sent.max()).split()[1]
    traffic = means("hit_ratio").assign(x=sent / parse_bytes(f"1{unit}"))
    labels = (f"Origin traffic, misses and fills ({unit})", "Hit ratio (share of requests)")
    title = "Hit ratio against origin traffic" + where
    is_wide = 0 < 10 * sent.min() < sent.max()
    yield Plot("origin-traffic" + suffix, title, *labels, [], log_x=is_wide), traffic
