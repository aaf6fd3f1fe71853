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

from cellcache.evaluation.plots import BLUE
from cellcache.pipeline.report.wording import MINUS
from cellcache.units import format_bytes

GREY, INK = "#C9CED4", "#26303B"
SHADE = "#EEF0F3"
ON_COLOUR = "#FEFEFE"
"""For text on a bar. Pure white is the background, which the dark theme removes."""
_GRID = "#E6E9ED"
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
    "grid.color": _GRID,
    "legend.frameon": False,
    "legend.fontsize": FONT_POINTS - 0.5,
    "legend.columnspacing": 1.2,
    "legend.borderaxespad": 0,
    "svg.fonttype": "none",
    "svg.hashsalt": "cellcache",
} | dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), INK)

_IN_THE_DARK = {
    "#FFFFFF": "none",
    INK: "#E3E8EE",
    _GRID: "#2E3742",
    SHADE: "#222A33",
    GREY: "#77818C",
    BLUE: "#3D9BDB",
}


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


def new_axes(
    height: float = 2.2, left: float = 0.68, legend_rows: int = 0, right: float = 0.16
) -> Axes:
    """Sizes are inches. Margins are fixed, as measuring them takes longer than the drawing."""
    bottom = 0.48
    top = 0.14 + 0.18 * legend_rows
    total = bottom + height + top
    box = (left / WIDTH_INCHES, bottom / total, 1 - (left + right) / WIDTH_INCHES, height / total)
    return Figure(figsize=(WIDTH_INCHES, total)).add_axes(box)


def new_panels(
    rows: int, columns: int, height: float, left: float, top: float, gap: float = 0.2
) -> list[list[Axes]]:
    """As `new_axes`, for panels of this `height` each. A row shares its y axis."""
    bottom = 0.48
    right = 0.16
    between_rows = 0.34
    total = bottom + rows * height + (rows - 1) * between_rows + top
    width = (WIDTH_INCHES - left - right - (columns - 1) * gap) / columns
    margins = {
        "left": left / WIDTH_INCHES,
        "right": 1 - right / WIDTH_INCHES,
        "bottom": bottom / total,
        "top": 1 - top / total,
        "wspace": gap / width,
        "hspace": between_rows / height,
    }
    figure = Figure(figsize=(WIDTH_INCHES, total))
    panels = figure.subplots(rows, columns, sharey="row", squeeze=False, gridspec_kw=margins)
    return [list(row) for row in panels]


def margin_for(labels: list[str]) -> float:
    """The inches that these labels need beside an axis."""
    return min(0.2 + 0.068 * max(map(len, labels)), 2.6)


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
    svg = _with_dark_theme((folder / f"{name}.svg").read_text(encoding="utf-8"))
    encoded = base64.b64encode(svg.encode()).decode()
    width, height = (round(inches * 96) for inches in figure.get_size_inches())
    return Picture(f"data:image/svg+xml;base64,{encoded}", width, height)


def _with_dark_theme(svg: str) -> str:
    """For the page's copy alone, so that the files in `plots/` print as they are."""
    rules = "".join(
        f'[style*="{paint}: {light.lower()}"]{{{paint}:{dark}!important}}'
        for light, dark in _IN_THE_DARK.items()
        for paint in ("fill", "stroke")
    )
    return svg.replace("</style>", f"@media (prefers-color-scheme: dark){{{rules}}}</style>", 1)
