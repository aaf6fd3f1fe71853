"""The plots of studies and sweeps, and the colours of all plots."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

# Okabe and Ito's colours, with grey for the yellow. Markers and hatches tell series apart too.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY = "#E69F00", "#56B4E9"
_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, "#000000", "#888888")
_MARKERS = "osD^vP<X>*hpdH"
_DASHES = ("-", "--", "-.", ":")
_HATCHES = ("", "///", "...", "xxx", "\\\\\\")
_WHISKER_STEP_INCHES = 0.035


class Point(NamedTuple):
    series: str
    x: float | str
    y: float


@dataclass(frozen=True)
class Plot:
    """One seed's share of a plot. Points with the same series and x are averaged over seeds."""

    name: str
    """The stem of its files, such as `fig2a-cache-size`."""
    title: str
    x_label: str
    """With its unit, as is `y_label`: `Backhaul load (MB)`."""
    y_label: str
    points: Sequence[Point]
    kind: Literal["line", "bar", "map"] = "line"
    """A map draws the first seed's points as positions, on equal axes."""
    log_x: bool = False
    log_y: bool = False


def draw(plot: Plot, table: pd.DataFrame, out: Path) -> None:
    """Write the plot to `out` as PNG and SVG. The same table gives the same bytes."""
    series = list(table.groupby("series", sort=False))
    with matplotlib.rc_context({"svg.hashsalt": "cellcache", "font.size": 10}):
        canvas = Figure(figsize=(7.2, 4.6 + 0.11 * len(series)), layout="constrained")
        axes = canvas.subplots()
        for index, (name, rows) in enumerate(series):
            if plot.kind == "bar":
                _bars(axes, name, rows, index, len(series), list(table["x"].unique()))
            elif plot.kind == "map":
                _positions(axes, name, rows, index)
            else:
                _line(axes, name, rows, index, len(series))
        _label(axes, plot, table)
        longest = max(len(name) for name, _ in series)
        columns = max(1, min(len(series), 92 // (longest + 8)))
        canvas.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
        canvas.savefig(out / f"{plot.name}.png", dpi=130)
        canvas.savefig(out / f"{plot.name}.svg", metadata={"Date": None})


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


def _label(axes: Axes, plot: Plot, table: pd.DataFrame) -> None:
    varies = "seeds" in table and (table["high"] - table["low"] > 1e-9 * table["mean"].abs()).any()
    note = f"\nMeans of {table['seeds'].max()} seeds, with 95% intervals" if varies else ""
    axes.set_title(plot.title + note, fontsize=10, wrap=True)
    axes.set(xlabel=plot.x_label, ylabel=plot.y_label, axisbelow=True)
    if plot.log_x:
        axes.set_xscale("log")
    if plot.log_y:
        axes.set_yscale("log")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
