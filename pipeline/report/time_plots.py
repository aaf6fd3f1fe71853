"""Plots along the log's time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cellcache.arrays import Floats
from cellcache.evaluation.metrics.ratios import ratios
from cellcache.evaluation.plots import BLUE, GREEN, PURPLE, VERMILION
from cellcache.pipeline.report import drawing
from cellcache.pipeline.report.drawing import PLAIN_NUMBERS, add_legend, new_axes
from cellcache.pipeline.report.facts import Facts

_POOLS = 24
_LEAST_POOL_REQUESTS = 100
_MOST_POINTS = 300
_LINES: tuple[dict[str, Any], ...] = (
    {"color": BLUE, "linestyle": "-", "linewidth": 1.8, "zorder": 5},
    {"color": VERMILION, "linestyle": (0, (4, 1.3)), "linewidth": 1.3},
    {"color": GREEN, "linestyle": (0, (1, 1)), "linewidth": 1.4},
    {"color": PURPLE, "linestyle": (0, (5, 1.2, 1, 1.2)), "linewidth": 1.1},
)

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


def hit_ratio_over_time(facts: Facts) -> Axes:
    return _ratio_over_time(facts, "hit_ratio", 100, "Hit ratio (% of requests)")


def delay_over_time(facts: Facts) -> Axes:
    is_short = max(facts.metrics[name]["mean_delay_s"] for name in facts.featured) < 0.1
    scale, unit = (1000, "ms") if is_short else (1, "s")
    return _ratio_over_time(facts, "mean_delay_s", scale, f"Mean delay ({unit})")


def hits_gained(facts: Facts) -> Axes | None:
    """The running total of hits over the test phase, less the opponent's."""
    subject = facts.subject or facts.steered
    if not (subject and facts.opponent):
        return None
    ours, theirs = (_test_phase(facts.table(n, "slots")) for n in (subject, facts.opponent))
    lead = np.cumsum(np.append(0, ours["hits"].to_numpy() - theirs["hits"].to_numpy()))
    times = np.append(ours["time"], facts.stages["ingest"].metrics["last"])
    kept = np.unique(np.linspace(0, len(times) - 1, _MOST_POINTS).round().astype(int))
    axes = new_axes(left=0.85, legend_rows=1)
    axes.plot(times[kept], lead[kept], label=facts.label(subject), **_LINES[0])
    axes.fill_between(times[kept], lead[kept], color=BLUE, alpha=0.1, linewidth=0)
    axes.axhline(0, label=facts.opponent, **_LINES[1])
    axes.yaxis.set(major_locator=MaxNLocator(6, integer=True), major_formatter=PLAIN_NUMBERS)
    return _labelled(axes, "Extra hits so far (requests)")


def standing_plan_hits(facts: Facts) -> Axes | None:
    """How each plan fared on the requests that the next update brought."""
    name = "standing_plan_hit_ratio"
    hits = {
        v: record.metrics[name] for v, record in facts.updates.items() if name in record.metrics
    }
    if len(hits) < 2:
        return None
    axes = new_axes(height=1.7)
    marker = "o" if len(hits) <= _POOLS else ""
    axes.plot(list(hits), [100 * x for x in hits.values()], marker=marker, ms=4, color=BLUE)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(xlabel="Update (version number)", ylabel="Hit ratio (% of requests)")
    return axes


def _ratio_over_time(facts: Facts, metric: str, scale: float, label: str) -> Axes:
    axes = new_axes(legend_rows=3)
    for name, line in zip(facts.featured, _LINES, strict=False):
        pools = _pooled(facts.table(name, "slots"))
        marker = "o" if len(pools) < 3 else ""
        values = ratios(pools)[metric] * scale
        axes.plot(pools["time"], values, label=facts.label(name), marker=marker, ms=4, **line)
    slots = facts.table(facts.featured[0], "slots")
    first, test = slots["time"].iloc[0], _test_phase(slots)["time"].min()
    if first < test:
        axes.axvspan(first, test, color=drawing.SHADE, zorder=0, label="validation phase")
    if len(moments := _retrainings(facts, slots)):
        floor = axes.get_xaxis_transform()
        on_floor: dict[str, Any] = {"transform": floor, "clip_on": False, "zorder": 6}
        heights = np.zeros(len(moments))
        axes.plot(moments, heights, "^", c=drawing.INK, ms=5, label="retraining", **on_floor)
    return _labelled(axes, label)


def _pooled(slots: pd.DataFrame) -> pd.DataFrame:
    """Neighbouring slots in pools of about equal numbers of requests, within each phase."""
    requests = slots["requests"]
    pool = (requests.cumsum() - requests) // max(requests.sum() / _POOLS, _LEAST_POOL_REQUESTS)
    weighted = slots.assign(time=slots["time"] * requests)
    sums = weighted.groupby([pool, slots["phase"]], sort=False).sum(numeric_only=True)
    return sums.assign(time=sums["time"] / sums["requests"])


def _retrainings(facts: Facts, slots: pd.DataFrame) -> Floats:
    """The forecaster notes a metric at each row at which it learned again."""
    record = facts.stages.get(f"forecast@{facts.manifest.forecaster}")
    rows = sorted({row for curve in record.curves.values() for row, _ in curve}) if record else []
    ends = facts.stages["ingest"].metrics["train_requests"] + slots["requests"].cumsum()
    following = np.searchsorted(ends, rows, side="right")
    return slots["time"].to_numpy()[following[following < len(slots)]]


def _test_phase(slots: pd.DataFrame) -> pd.DataFrame:
    return slots[slots["phase"] == "test"]


def _labelled(axes: Axes, label: str) -> Axes:
    set_time_axis(axes)
    axes.set_ylabel(label)
    add_legend(axes, columns=2, handlelength=2.4)
    return axes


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
