"""The plots of the chain's steps."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from cellcache.evaluation.plots import BLUE, VERMILION
from cellcache.pipeline.report import drawing
from cellcache.pipeline.report.drawing import add_legend, margin_for, new_axes, new_panels
from cellcache.pipeline.report.facts import COUNTERS, Facts
from cellcache.pipeline.report.payoff import PLANS, payoff_table
from cellcache.pipeline.report.steps import gain_standing, retraining_gains, signal_gains
from cellcache.pipeline.report.tables import forecast_rows
from cellcache.pipeline.report.wording import counted, likelier, number

_SIGNALS = {
    "ratings": "Ratings and the SVD",
    "genres": "Genres",
    "own-history": "Own history",
    "sequence": "What usually follows",
    "active-users": "Who is active, in all",
    "retraining": "Retraining",
}
_COLOURS = {"better": BLUE, "worse": VERMILION, "unclear": drawing.GREY}
_SHORT_PLANS = {"1d": "daily plans", "10min": "every 10 min"}
_MOST_UPDATES = 60
_FORECASTS: dict[str, dict[str, Any]] = {
    "preferences": {"color": BLUE, "marker": "o"},
    "counts": {"color": VERMILION, "marker": "s", "linestyle": (0, (3, 1.2))},
}


def rating_error(facts: Facts) -> Axes | None:
    errors = facts.stages["train"].metrics if "train" in facts.stages else {}
    if not (facts.has_ratings and "validation_rmse" in errors):
        return None
    values = {
        "The SVD": errors["validation_rmse"],
        "Mean rating": errors["validation_rmse_of_mean"],
    }
    texts = [number(value) for value in values.values()]
    return _bars(values, texts, [BLUE, drawing.GREY], "Error on later ratings (RMSE)")


def signals(facts: Facts) -> Axes | None:
    gains = {name: gain for name, gain in signal_gains(facts).items() if name in _SIGNALS}
    if not facts.has_ratings:
        gains.pop("ratings", None)
    if not (facts.has_genres or facts.is_web_log):
        gains.pop("genres", None)
    if not gains:
        return None
    labels = _SIGNALS | {"genres": "Kinds of URL"} if facts.is_web_log else _SIGNALS
    axes = _bars(
        {labels[name]: 100 * np.expm1(gain.estimate) for name, gain in gains.items()},
        [likelier(gain.estimate) for gain in gains.values()],
        [_COLOURS[gain_standing(gain)] for gain in gains.values()],
        "Gain in likelihood (%)",
    )
    ends = 100 * np.expm1(np.array([(gain.low, gain.high) for gain in gains.values()], float))
    axes.hlines(range(len(gains)), ends[:, 0], ends[:, 1], color=drawing.INK, linewidth=1)
    return axes


def forecast_against_counts(facts: Facts) -> Axes | None:
    losses = {name: metrics["log_loss"] for name, metrics in forecast_rows(facts).items()}
    counter = next((name for name in losses if name in COUNTERS), None)
    if counter is None or len(losses) < 2 or payoff_table(facts) is not None:
        return None
    ratios = {name: float(np.exp(losses[counter] - loss)) for name, loss in losses.items()}
    colours = [drawing.GREY if name in COUNTERS else BLUE for name in ratios]
    texts = [f"{ratio:.2f}" for ratio in ratios.values()]
    return _bars(ratios, texts, colours, f"Likelihood (times that of {counter})")


def _bars(values: Mapping[str, float], texts: list[str], colours: list[str], label: str) -> Axes:
    """The `texts` stand in a column of their own, clear of bars and intervals."""
    names = list(values)
    axes = new_axes(height=0.15 + 0.26 * len(names), left=margin_for(names), right=0.7)
    axes.barh(names, list(values.values()), 0.66, color=colours)
    for row, text in enumerate(texts):
        axes.text(1.03, row, text, va="center_baseline", transform=axes.get_yaxis_transform())
    axes.set(xlabel=label, ylim=(len(names) - 0.4, -0.6))
    axes.xaxis.set(major_locator=MaxNLocator(5), major_formatter=drawing.PLAIN_NUMBERS)
    axes.grid(False, axis="y")
    axes.tick_params(axis="y", length=0)
    return axes


def preference_hits(facts: Facts) -> Axes | None:
    return _by_cell_size(facts, lambda rows: 100 * rows["hits"] / rows["requests"], "Hit ratio (%)")


def preference_origin_traffic(facts: Facts) -> Axes | None:
    return _by_cell_size(
        facts,
        lambda rows: rows["origin_bytes"] / rows["requested_bytes"],
        "From the origin (times the bytes requested)",
        is_traffic=True,
    )


def _by_cell_size(
    facts: Facts, measure: Callable[[pd.DataFrame], pd.Series], label: str, is_traffic: bool = False
) -> Axes | None:
    """A row of panels for each size of cache, and a column for each length of plan."""
    table = payoff_table(facts)
    if table is None or table.empty:
        return None
    table = table.sort_values(["cache_items", "people_per_cell"])
    caches = table["cache"].unique().tolist()
    plans = [plan for plan in PLANS if plan in set(table["plan_every"])]
    people = sorted(table["people_per_cell"].unique().tolist())
    panels = new_panels(len(caches), len(plans), height=1.15, left=0.82, top=0.52)
    for row, cache in zip(panels, caches, strict=True):
        for axes, plan in zip(row, plans, strict=True):
            own = table[(table["cache"] == cache) & (table["plan_every"] == plan)]
            for forecast, look in _FORECASTS.items():
                rows = own[own["forecast"] == forecast]
                axes.plot(rows["people_per_cell"], measure(rows), ms=3.5, label=forecast, **look)
            items = counted(table.loc[table["cache"] == cache, "cache_items"].iloc[0], "item")
            axes.set_title(f"{items}, {_SHORT_PLANS[plan]}", fontsize=8.5, pad=4)
            if is_traffic:
                axes.axhline(1, color=drawing.GREY, linewidth=1, zorder=1)
            axes.set_xscale("log")
            axes.set_xticks(people, [str(count) if row is panels[-1] else "" for count in people])
            axes.tick_params(labelsize=8)
            axes.xaxis.set_minor_locator(NullLocator())
        _scale_y(row[0], is_traffic)
    first = panels[0][0]
    first.figure.supxlabel("Size of a cell (users)", size=drawing.FONT_POINTS, x=0.56)
    first.figure.supylabel(label, size=drawing.FONT_POINTS)
    add_legend(first, columns=2, handles=first.get_legend_handles_labels()[0])
    return first


def _scale_y(axes: Axes, is_traffic: bool) -> None:
    """Bytes can span powers of ten, as small cells fetch far more than they are asked for."""
    bounds = np.array(
        [each.dataLim.intervaly for each in axes.get_shared_y_axes().get_siblings(axes)]
    )
    if is_traffic and bounds.max() > 10 * bounds.min() > 0:
        axes.set_yscale("log")
        axes.yaxis.set(major_formatter=drawing.PLAIN_NUMBERS, minor_locator=NullLocator())
    else:
        axes.set_ylim(0, 1.1 * bounds.max() or 1)


def retraining(facts: Facts) -> Axes | None:
    gains = retraining_gains(facts)
    if not gains or facts.manifest.forecaster in COUNTERS:
        return None
    versions = list(gains)[-_MOST_UPDATES:]
    changes = [100 * np.expm1(gains[version]) for version in versions]
    axes = new_axes(height=1.7)
    axes.bar(versions, changes, 0.6, color=[BLUE if x >= 0 else VERMILION for x in changes])
    axes.axhline(0, color=drawing.INK, linewidth=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.set(xlabel="Update (version number)", ylabel="Gain in likelihood (%)")
    axes.set_xlim(versions[0] - 0.9, versions[-1] + 0.9)
    return axes
