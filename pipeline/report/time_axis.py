"""An axis of Unix seconds with evenly spaced dates, few enough for a narrow plot.

Matplotlib's own date ticks crowd at the turn of a month, and need more room than there is.
"""

import numpy as np
from matplotlib.axes import Axes

_MOST_TICKS = 5
_STEPS = {
    "s": (1, 2, 5, 10, 15, 30),
    "m": (1, 2, 5, 10, 15, 30),
    "h": (1, 2, 3, 6, 12),
    "D": (1, 2, 4, 7, 14),
    "M": (1, 2, 3, 6),
    "Y": tuple(step * 10**power for power in range(6) for step in (1, 2, 5)),
}
_SHOWN = {"s": slice(11, 19), "m": slice(11, 16), "h": slice(11, 16), "D": slice(5, 10)}


def set_time_axis(axes: Axes) -> None:
    low, high = axes.get_xlim()
    unit, ticks = _ticks(np.datetime64(round(low), "s"), np.datetime64(round(high) + 1, "s"))
    seconds = ticks.astype("datetime64[s]")
    if unit in _SHOWN:
        labels = [str(tick)[_SHOWN[unit]] for tick in seconds]
        start = str(seconds[0])[: 4 if unit == "D" else 10]
        note = f", {'month-day ' * (unit == 'D')}from {start}"
    else:
        labels, note = [str(tick) for tick in ticks], ""
    axes.set_xticks(seconds.astype(np.int64), labels)
    axes.set_xlabel(f"Time (UTC{note})")


def _ticks(low: np.datetime64, high: np.datetime64) -> tuple[str, np.ndarray]:
    for unit, steps in _STEPS.items():
        kind = f"datetime64[{unit}]"
        first, last = (int(end.astype(kind).astype(np.int64)) for end in (low, high))
        for step in steps:
            counts = range((first // step + 1) * step, last + 1, step)
            if len(counts) <= _MOST_TICKS:
                return unit, np.array(counts, np.int64).astype(kind)
    raise AssertionError("no log spans millions of years")
