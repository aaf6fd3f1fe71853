"""The look that all plots share. Each is as wide as a paper's column, and so fits a phone."""

import base64
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from cellcache.pipeline.report.wording import MINUS
from cellcache.units import format_bytes

# Okabe and Ito's colours. Dashes and markers tell series apart in grey as well.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, GREY, INK = "#E69F00", "#56B4E9", "#C9CED4", "#26303B"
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
