"""The look that all plots share. Each is as wide as a paper's column, and so fits a phone."""

import base64
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from cellcache.arrays import Floats
from cellcache.pipeline.report.wording import MINUS
from cellcache.units import format_bytes

GREY, INK = "#C9CED4", "#26303B"
WIDTH_INCHES = 4.4
FONT_POINTS = 9
PLAIN_NUMBERS = FuncFormatter(lambda x, _: f"{x:,.10g}".replace("-", MINUS))
_PNG: dict[str, Any] = {
    "dpi": 200,
    "metadata": {"Software": None},
    "pil_kwargs": {"compress_level": 2},
}
_STYLE: dict[Any, Any] = {
    "font.size": FONT_POINTS,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8A939D",
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#E6E9ED",
    "legend.frameon": False,
    "legend.fontsize": FONT_POINTS - 0.5,
    "legend.columnspacing": 1.2,
    "legend.borderaxespad": 0,
    "svg.fonttype": "none",
    "svg.hashsalt": "cellcache",
} | dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), INK)

_FONT_POINTS = 8
_LETTER_POINTS, _LINE_POINTS, _MARKER_POINTS = 4.5, 9.5, 7.0
_GAPS = (5, 11, 18, 26, 36, 48, 62, 80)
_TURNS = np.radians([0, 180, 25, -25, 155, -155, 55, -55, 125, -125, 90, -90])
_LEADER = {"arrowstyle": "-", "color": "#8A939D", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 3}


@dataclass(frozen=True)
class Picture:
    """A plot, ready for an `<img>`."""

    source: str
    width: int
    height: int


@contextmanager
def plot_style() -> Iterator[None]:
    """Ours alone, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]):
        yield


def new_axes(height: float = 2.2, left: float = 0.68, legend_rows: int = 0) -> Axes:
    """Sizes are inches. Margins are fixed, as measuring them takes longer than the drawing."""
    bottom, top, right = 0.48, 0.14 + 0.18 * legend_rows, 0.16
    total = bottom + height + top
    box = (left / WIDTH_INCHES, bottom / total, 1 - (left + right) / WIDTH_INCHES, height / total)
    return Figure(figsize=(WIDTH_INCHES, total)).add_axes(box)


def add_legend(axes: Axes, columns: int, **options: Any) -> None:
    axes.figure.legend(loc="upper center", ncols=columns, **options)


def byte_unit(largest: float) -> tuple[float, str]:
    """The bytes in the unit that suits `largest`, and its name."""
    power = int(np.clip(np.log10(max(largest, 1)) // 3, 0, 5))
    return 1000.0**power, format_bytes(1000.0**power).split()[1]


def save(axes: Axes, folder: Path, name: str) -> Picture:
    figure = axes.figure
    assert isinstance(figure, Figure)
    figure.savefig(folder / f"{name}.png", **_PNG)
    figure.savefig(folder / f"{name}.svg", metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode((folder / f"{name}.svg").read_bytes()).decode()
    width, height = (round(inches * 96) for inches in figure.get_size_inches())
    return Picture(f"data:image/svg+xml;base64,{encoded}", width, height)


def label_points(axes: Axes, places: Mapping[str, tuple[float, float]], bold: str | None) -> None:
    """The limits of `axes` must be final. Earlier names get the better places."""
    to_points = 72 / axes.figure.dpi
    frame = axes.bbox.get_points() * to_points
    centres = axes.transData.transform(list(places.values())) * to_points
    taken = [np.array([*centre, _MARKER_POINTS, _MARKER_POINTS]) for centre in centres]
    gap, turn = (grid.ravel() for grid in np.meshgrid(_GAPS, _TURNS, indexing="ij"))
    heading = np.stack([np.cos(turn), np.sin(turn)], axis=1)
    side = np.stack([np.sign(heading[:, 0].round(3)), heading[:, 1]], axis=1)
    for (name, place), centre in zip(places.items(), centres, strict=True):
        size = np.array([len(name) * _LETTER_POINTS * (1 + 0.15 * (name == bold)), _LINE_POINTS])
        ends = centre + heading * gap[:, None]
        middles = ends + side * size / 2
        outside = ((middles - size / 2 < frame[0]) | (middles + size / 2 > frame[1])).any(axis=1)
        nearest = np.linalg.norm(ends[:, None] - centres, axis=2).min(axis=1)
        misleads = nearest < np.minimum(gap, _MARKER_POINTS * 1.5) - 0.1  # Beside another point.
        cost = gap + 5 * _overlap(middles, size, np.array(taken)) + 100 * misleads + 1e4 * outside
        best = int(np.argmin(cost))
        taken.append(np.array([*middles[best], *size]))
        across, up = ends[best] - centre
        if gap[best] > _GAPS[0]:
            axes.annotate("", place, (across, up), textcoords="offset points", arrowprops=_LEADER)
        axes.annotate(
            name,
            place,
            (across, up + side[best, 1] * _LINE_POINTS / 2),
            textcoords="offset points",
            ha=("center", "left", "right")[int(side[best, 0])],
            va="center",
            fontsize=_FONT_POINTS,
            fontweight="bold" if name == bold else "normal",
        )


def _overlap(middles: Floats, size: Floats, boxes: Floats) -> Floats:
    """How much area a box of `size` at each of `middles` would share with `boxes`."""
    apart = np.abs(middles[:, None] - boxes[None, :, :2])
    return np.clip((size + boxes[:, 2:]) / 2 - apart, 0, None).prod(axis=2).sum(axis=1)
