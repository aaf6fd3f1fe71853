"""Draws a study's figure."""

from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.transforms import ScaledTranslation

from cellcache.evaluation.studies._figures import Figure

# Okabe and Ito's colours, with grey for the yellow. Markers and hatches tell series apart too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
_MARKERS = "osD^vP<X>*hpdH"
_DASHES = ("-", "--", "-.", ":")
_HATCHES = ("", "///", "...", "xxx", "\\\\\\")
_WHISKER_STEP_INCHES = 0.035


def draw(figure: Figure, table: pd.DataFrame, out: Path) -> None:
    """Write the figure to `out` as PNG and SVG. The same table gives the same bytes."""
    series = list(table.groupby("series", sort=False))
    with matplotlib.rc_context({"svg.hashsalt": "cellcache", "font.size": 10}):
        canvas = Canvas(figsize=(7.2, 4.6 + 0.11 * len(series)), layout="constrained")
        axes = canvas.subplots()
        for index, (name, rows) in enumerate(series):
            if figure.kind == "bar":
                _bars(axes, name, rows, index, len(series), list(table["x"].unique()))
            elif figure.kind == "map":
                _positions(axes, name, rows, index)
            else:
                _line(axes, name, rows, index, len(series))
        _label(axes, figure, table)
        longest = max(len(name) for name, _ in series)
        columns = max(1, min(len(series), 92 // (longest + 8)))
        canvas.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
        canvas.savefig(out / f"{figure.name}.png", dpi=130)
        canvas.savefig(out / f"{figure.name}.svg", metadata={"Date": None})


def _colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def _line(axes: Axes, name: str, rows: pd.DataFrame, index: int, series: int) -> None:
    step = max(1, len(rows) // 12)
    axes.plot(
        rows["x"],
        rows["mean"],
        label=name,
        color=_colour(index),
        linestyle=_DASHES[index % len(_DASHES)],
        marker=_MARKERS[index % len(_MARKERS)],
        markerfacecolor="none",
        markevery=step,
    )
    # Intervals stand side by side, because bands that overlap hide each other and the lines.
    marked, shift = rows[::step], (index - (series - 1) / 2) * _WHISKER_STEP_INCHES
    whiskers = axes.vlines(
        marked["x"], marked["low"], marked["high"], _colour(index), alpha=0.5, lw=0.9
    )
    aside = ScaledTranslation(shift, 0, axes.figure.dpi_scale_trans)
    whiskers.set_transform(axes.transData + aside)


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
    varies = "seeds" in table and (table["high"] - table["low"] > 1e-9 * table["mean"].abs()).any()
    note = f"\nMeans of {table['seeds'].max()} seeds, with 95% intervals" if varies else ""
    axes.set_title(figure.title + note, fontsize=10, wrap=True)
    axes.set(xlabel=figure.x_label, ylabel=figure.y_label, axisbelow=True)
    if figure.log_x:
        axes.set_xscale("log")
    if figure.log_y:
        axes.set_yscale("log")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
