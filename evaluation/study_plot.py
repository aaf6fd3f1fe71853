"""Draws a study's figure."""

from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

from cellcache.evaluation.studies._figures import Figure

# Okabe and Ito's colours, without the yellow. Markers and hatches tell series apart in grey too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vP<X>*h"
_DASHES = ("-", "--", "-.", ":")
_HATCHES = ("", "///", "...", "xxx", "\\\\\\")


def draw(figure: Figure, table: pd.DataFrame, out: Path) -> None:
    """Write the figure to `out` as PNG and SVG. The same table gives the same bytes."""
    series = list(table.groupby("series", sort=False))
    with matplotlib.rc_context({"svg.hashsalt": "cellcache", "font.size": 10}):
        canvas = Canvas(figsize=(7.2, 4.6 + 0.11 * len(series)), layout="constrained")
        axes = canvas.subplots()
        for index, (name, rows) in enumerate(series):
            if figure.kind == "bar":
                _bars(axes, name, rows, index, len(series), list(table["x"].unique()))
            else:
                (_positions if figure.kind == "map" else _line)(axes, name, rows, index)
        _label(axes, figure, table)
        longest = max(len(name) for name, _ in series)
        columns = max(1, min(len(series), 92 // (longest + 8)))
        canvas.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
        canvas.savefig(out / f"{figure.name}.png", dpi=130)
        canvas.savefig(out / f"{figure.name}.svg", metadata={"Date": None})


def _colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def _line(axes: Axes, name: str, rows: pd.DataFrame, index: int) -> None:
    axes.plot(
        rows["x"],
        rows["mean"],
        label=name,
        color=_colour(index),
        linestyle=_DASHES[index % len(_DASHES)],
        marker=_MARKERS[index % len(_MARKERS)],
        markerfacecolor="none",
        markevery=max(1, len(rows) // 12),
    )
    axes.fill_between(rows["x"], rows["low"], rows["high"], color=_colour(index), alpha=0.12, lw=0)


def _positions(axes: Axes, name: str, rows: pd.DataFrame, index: int) -> None:
    marker = _MARKERS[index % len(_MARKERS)]
    axes.scatter(rows["x"], rows["y"], s=60, label=name, color=_colour(index), marker=marker)
    axes.set_aspect("equal")


def _bars(
    axes: Axes, name: str, rows: pd.DataFrame, index: int, series: int, groups: list[object]
) -> None:
    width = 0.8 / series
    centres = np.array([groups.index(x) for x in rows["x"]]) + (index - (series - 1) / 2) * width
    axes.bar(
        centres,
        rows["mean"],
        width,
        yerr=(rows["high"] - rows["mean"]).fillna(0),
        label=name,
        color=_colour(index),
        edgecolor="white",
        hatch=_HATCHES[index % len(_HATCHES)],
        error_kw={"elinewidth": 0.8, "ecolor": "#444444"},
    )
    axes.set_xticks(range(len(groups)), [str(group) for group in groups])


def _label(axes: Axes, figure: Figure, table: pd.DataFrame) -> None:
    seeds = int(table["seeds"].max()) if "seeds" in table else 1
    note = f"\nMeans of {seeds} seeds, with 95% intervals" if seeds > 1 else ""
    axes.set_title(figure.title + note, fontsize=10, wrap=True)
    axes.set(xlabel=figure.x_label, ylabel=figure.y_label, axisbelow=True)
    if figure.log_x:
        axes.set_xscale("log")
    if figure.log_y:
        axes.set_yscale("log")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
