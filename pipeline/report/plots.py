"""Plots of the test phase as a whole and of the log, and the list of all plots."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullLocator

from cellcache.arrays import Ints
from cellcache.datasets.labels import count_codes
from cellcache.datasets.store import load_requests
from cellcache.evaluation.plots import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION
from cellcache.pipeline.report import drawing, step_plots, time_plots
from cellcache.pipeline.report.drawing import (
    Picture,
    add_legend,
    byte_unit,
    margin_for,
    new_axes,
    new_panels,
)
from cellcache.pipeline.report.facts import REACTIVE_KINDS, Facts

TIERS = {
    "own": ("own cell", BLUE),
    "macro": ("macro cache", SKY),
    "neighbour": ("other cell", GREEN),
    "origin": ("origin", drawing.GREY),
}
_CAUSES = {
    "never seen": ("never seen", drawing.GREY),
    "not forecast": ("not forecast", VERMILION),
    "no room": ("no room", ORANGE),
    "link full": ("link full", PURPLE),
    "expired": ("expired", SKY),
    "not storable": ("not storable", GREEN),
}
_KINDS = {"planned": BLUE, "reactive": VERMILION, "pooled": ORANGE}
_MOST_ROWS = 30
_MOST_BARS = 8
_RANK_POINTS = 120


def write_plots(facts: Facts) -> dict[str, Picture]:
    """Write `plots/`. A plot that the run has no data for is left out."""
    makers = {
        "rating-error": step_plots.rating_error,
        "signal-gains": step_plots.signals,
        "preference-hits": step_plots.preference_hits,
        "preference-origin-traffic": step_plots.preference_origin_traffic,
        "forecast-against-counts": step_plots.forecast_against_counts,
        "retraining-gains": step_plots.retraining,
        "hit-ratio-over-time": time_plots.hit_ratio_over_time,
        "delay-over-time": time_plots.delay_over_time,
        "hits-gained": time_plots.hits_gained,
        "hits-against-origin-traffic": _hits_against_origin_traffic,
        "where-served": _where_served,
        "misses-by-cause": _misses_by_cause,
        "popularity": _popularity,
        "standing-plan-hits": time_plots.standing_plan_hits,
    }
    folder = facts.run.path / "plots"
    folder.mkdir(exist_ok=True)
    with drawing.plot_style():
        drawn = ((name, make(facts)) for name, make in makers.items())
        return {name: drawing.save(axes, folder, name) for name, axes in drawn if axes}


def _hits_against_origin_traffic(facts: Facts) -> Axes | None:
    """A row for each strategy, since the best ones lie too close together to label as points."""
    names = facts.ranked(*_KINDS)[:_MOST_ROWS]
    if len(names) < 2:
        return None
    figures = pd.DataFrame([facts.metrics[name] for name in names])
    labels = [facts.label(name) for name in names]
    height = 0.1 + 0.18 * len(names)
    [[hits, traffic]] = new_panels(1, 2, height, margin_for(labels), top=0.32, gap=0.25)
    scale, unit = byte_unit(figures["origin_bytes"].median())
    for kind, colour in _KINDS.items():
        rows = [row for row, name in enumerate(names) if facts.kind(name) == kind]
        if rows:
            hits.barh(rows, figures["hit_ratio"][rows] * 100, 0.7, color=colour, label=kind)
            traffic.barh(rows, figures["origin_bytes"][rows] / scale, 0.7, color=colour)
    fills = figures["origin_fill_bytes"] / scale
    misses = figures["origin_bytes"] / scale - fills
    traffic.barh(range(len(names)), fills, 0.7, misses, color=drawing.GREY, label="fills")
    hits.set_yticks(range(len(names)), labels)
    hits.set(xlabel="Hit ratio (%)", ylim=(len(names) - 0.4, -0.6))
    traffic.set_xlabel(f"Origin ({unit})")
    for axes in (hits, traffic):
        axes.grid(False, axis="y")
        axes.tick_params(axis="y", length=0)
    add_legend(hits, columns=4, handlelength=0.9, handletextpad=0.4)
    return hits


def _where_served(facts: Facts) -> Axes:
    return _stacked_bars(facts, "tiers", "tier", TIERS, "Requests (%)")


def _misses_by_cause(facts: Facts) -> Axes:
    listed = set(facts.table(facts.featured[0], "misses")["cause"])
    causes = {cause: look for cause, look in _CAUSES.items() if cause in listed}
    return _stacked_bars(facts, "misses", "cause", causes, "Misses (% of all requests)")


def _stacked_bars(
    facts: Facts, table: str, key: str, parts: Mapping[str, tuple[str, str]], label: str
) -> Axes:
    wanted = [*facts.featured, *facts.ranked("planned"), *facts.ranked(*REACTIVE_KINDS)]
    names = list(dict.fromkeys(wanted))[:_MOST_BARS]
    counts = pd.DataFrame({n: facts.table(n, table).set_index(key)["requests"] for n in names}).T
    shares = counts.fillna(0) * 100 / max(facts.metrics[names[0]]["requests"], 1)
    names = [facts.label(name) for name in names]
    axes = new_axes(
        height=0.2 + 0.25 * len(names), left=margin_for(names), legend_rows=-(-len(parts) // 4)
    )
    start, widest = np.zeros(len(names)), shares.sum(axis=1).max()
    for part, (text, colour) in parts.items():
        widths = shares[part].to_numpy()
        axes.barh(names, widths, 0.74, start, color=colour, edgecolor="white", lw=0.6, label=text)
        ink = drawing.ON_COLOUR if colour in (BLUE, VERMILION) else "black"
        for row in np.flatnonzero(widths > 0.075 * widest).tolist():
            middle, value = start[row] + widths[row] / 2, f"{widths[row]:.{int(widest < 30)}f}"
            axes.text(middle, row, value, color=ink, ha="center", va="center_baseline", size=8)
        start = start + widths
    axes.set(xlabel=label, xlim=(0, widest or 1), ylim=(len(names) - 0.4, -0.6))
    axes.grid(False, axis="y")
    axes.tick_params(axis="y", length=0)
    add_legend(axes, columns=4, handlelength=0.9, handletextpad=0.4)
    return axes


def _popularity(facts: Facts) -> Axes:
    counts = _request_counts(facts)
    skew, plateau = (facts.log.metrics[f"zipf_{name}"] for name in ("skew", "plateau"))
    fitted = ((np.arange(1, len(counts) + 1) + plateau) / (1 + plateau)) ** -skew
    ranks = np.unique(np.geomspace(1, len(counts), _RANK_POINTS).round().astype(int))
    axes = new_axes(left=0.85, legend_rows=1)
    axes.loglog(ranks, counts[ranks - 1], "o", ms=3, color=BLUE, label="items")
    expected = fitted[ranks - 1] * counts.sum() / fitted.sum()
    axes.plot(ranks, expected, color=VERMILION, label="Mandelbrot\N{EN DASH}Zipf fit")
    for axis, largest in ((axes.xaxis, len(counts)), (axes.yaxis, counts[0])):
        axis.set_major_locator(LogLocator(subs=(1,) if largest > 100 else (1, 2, 5)))
        axis.set(major_formatter=drawing.PLAIN_NUMBERS, minor_locator=NullLocator())
    axes.set(xlabel="Item (rank by requests)", ylabel="Popularity (requests)", ylim=(0.7, None))
    add_legend(axes, columns=2)
    return axes


def _request_counts(facts: Facts) -> Ints:
    """Of each requested item, the largest first."""
    items = pq.read_metadata(facts.run.trace / "catalog.parquet").num_rows
    counts = count_codes(load_requests(facts.run.trace)["item"], items)
    return np.sort(counts[counts > 0])[::-1]
