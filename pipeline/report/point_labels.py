"""Names the points of a scatter plot, each in the nearest free place."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from cellcache.arrays import Floats

_FONT_POINTS = 8
_LETTER_POINTS, _LINE_POINTS, _MARKER_POINTS = 4.5, 9.5, 7.0
_GAPS = (5, 11, 18, 26, 36, 48, 62, 80)
_TURNS = np.radians([0, 180, 25, -25, 155, -155, 55, -55, 125, -125, 90, -90])
_LEADER = {"arrowstyle": "-", "color": "#8A939D", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 3}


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
