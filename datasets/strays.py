"""Tells stray dates, which must not move a run's clock, from the requests after a real pause.

A stray date lies beyond a silence that is unusual for its log, and few requests bear it out. The
log is judged by itself, since old logs are replayed. Only a jump into the future needs the clock.
"""

from dataclasses import replace
from time import time as now

import numpy as np

from cellcache.arrays import Bools, Floats
from cellcache.columns import joined
from cellcache.datasets.readers.rows import Rows
from cellcache.datasets.slots import iso, slot_numbers
from cellcache.datasets.trace import FEW, Trace
from cellcache.progress import log
from cellcache.text import printable

DAY = 86400.0
"""Also the most by which a wrong time zone puts a date ahead."""

_CONTEXT_ROWS, _FEWEST_GAPS = 10_000, 50
# Of the 4,593 gaps of over a day in two MovieLens logs, four are unusual by this measure. It takes
# the third longest gap, so that an earlier pause does not make the next jump look ordinary.
_UNUSUAL_FACTOR, _GAP_RANK = 5, 3
# A log may begin slowly: 446 days follow the first three ratings of the sample.
_LEAST_LEADING_GAP = 730 * DAY
_LOOKAHEAD_ROWS = 1000
_LEAST_LIVE_JUMP, _MOST_LIVE_JUMP = 600.0, 30 * DAY
_EXAMPLES = 3


def ordinary_pause(time: Floats) -> float:
    """The longest silence that is no surprise after `time`. A very short log cannot tell."""
    gaps = np.diff(time[-_CONTEXT_ROWS:])
    if len(gaps) < _FEWEST_GAPS:
        return np.inf
    return _UNUSUAL_FACTOR * float(np.partition(gaps, -_GAP_RANK)[-_GAP_RANK])


def future_start(time: Floats) -> int:
    """The row at which the sorted `time` jumps beyond tomorrow; its length if it does not."""
    row = int(np.searchsorted(time, now() + DAY, "right"))
    if 0 < row < len(time) and time[row] - time[row - 1] > DAY:
        return row
    return len(time)


def sound_rows(time: Floats) -> slice:
    """Those of the sorted `time` that lie between the strays at its ends."""
    few = _few(len(time))
    start = 0
    if len(time) > 2 * few + _FEWEST_GAPS:
        span = time[-few - 1] - time[few]
        jumps = np.flatnonzero(np.diff(time[: few + 1]) > max(span, _LEAST_LEADING_GAP))
        start = int(jumps[-1]) + 1 if len(jumps) else 0
    return slice(start, start + _sound_end(time[start:], 1, few))


def sound_end_after(past: Floats, time: Floats) -> int:
    """The first stray row of the sorted `time`, which is to extend `past`; or its length."""
    older = int(np.searchsorted(time, past[-1], "right"))
    context = np.array(past[-_CONTEXT_ROWS:])
    end = _sound_end(joined(context, time[older:]), len(context), _few(len(time)))
    return older + end - len(context)


def _few(rows: int) -> int:
    """How many of so many requests may be strays: a twentieth up to 100, or a thousandth."""
    return max(FEW, min(rows // 20, 100), rows // 1000)


def _sound_end(time: Floats, trusted: int, few: int) -> int:
    end = max(future_start(time), trusted)
    first = max(end - few, trusted)
    pause = max(ordinary_pause(time[:first]), DAY)
    jumps = np.flatnonzero(np.diff(time[first - 1 : end]) > pause)
    return first + int(jumps[0]) if len(jumps) else end


class LiveDates:
    """Judges the dates of a growing log in the order of its lines, which is evidence too."""

    def __init__(self, past: Floats) -> None:
        self._pause = float(np.clip(ordinary_pause(past), _LEAST_LIVE_JUMP, _MOST_LIVE_JUMP))

    def judge(self, time: Floats, clock: float) -> tuple[Bools, int]:
        """Which rows are strays, and the row from which only later lines can tell.

        `clock` is the latest sound time before them.
        """
        is_stray = np.zeros(len(time), bool)
        rows = np.arange(len(time))
        while len(rows):
            before = np.maximum.accumulate(np.append(clock, time[rows[:-1]]))
            jumps = np.flatnonzero(time[rows] > before + self._pause)
            if not len(jumps):
                break
            clock = float(before[jumps[0]])
            rows = rows[jumps[0] :]
            date = float(time[rows[0]])
            if future_start(np.array([clock, date])) == 1:
                is_stray[rows] = time[rows] > now() + DAY
                rows = rows[~is_stray[rows]]
                continue
            is_real = self._is_real(date, clock, time[rows[1:_LOOKAHEAD_ROWS]])
            if is_real is None:
                return is_stray, int(rows[0])
            is_stray[rows[0]] = not is_real
            clock = date if is_real else clock
            rows = rows[1:]
        return is_stray, len(time)

    def _is_real(self, date: float, clock: float, later: Floats) -> bool | None:
        """Whether the log's jump from `clock` to `date` is a pause. None if it is too early."""
        if abs(date - now()) <= _LEAST_LIVE_JUMP:
            return True
        stay = np.count_nonzero(later >= date - self._pause)
        go_back = np.count_nonzero(later >= clock - self._pause) - stay
        if stay >= FEW:
            return bool(go_back < FEW)
        return False if go_back else None


def count_requests(count: int) -> str:
    return "1 request" if count == 1 else f"{count:,} requests"


def describe_requests(rows: Rows) -> str:
    """The dates and items of the first few. It names no client."""
    shown = rows[np.arange(min(len(rows), _EXAMPLES))]
    pairs = zip(shown.time, shown.item.tolist(), strict=True)
    text = ", ".join(f"{iso(time)} {printable(item[:80])}" for time, item in pairs)
    if len(rows) > len(shown):
        text += f", and {len(rows) - len(shown):,} more up to {iso(rows.time.max())}"
    return text


def warn_of_strays(rows: Rows) -> None:
    if len(rows):
        log.warning(
            "Set aside %s with a stray date, far from the rest of the log: %s. If the log goes on "
            "from there after a pause, give these lines again together with the later ones.",
            count_requests(len(rows)),
            describe_requests(rows),
        )


def stuck_row(trace: Trace, first_time: float) -> int | None:
    """Where stray dates that a stored trace took in seem to begin.

    `first_time` is that of its first request ever, since strays may have expired all the others.
    """
    # `serve` gave all later requests the stray's own time, so those count as one.
    time = trace.time[: int(np.searchsorted(trace.time, trace.time[-1])) + 1]
    row = _sound_end(time, 1, _few(len(time)))
    if row < len(time):
        return row
    is_future = future_start(np.array([first_time, time[0]])) == 1
    return 0 if trace.expired and (is_future or len(time) <= FEW) else None


def redated(trace: Trace, row: int, date: float) -> Trace:
    """With the requests from `row` on at `date`. All codes stay, so stored models still fit."""
    dates = np.full(len(trace) - row, date)
    slots = slot_numbers(trace.slots, dates, trace.expired + row)
    is_late = (trace.late_rows < row) | (trace.late_times < date)
    return replace(
        trace,
        time=joined(trace.time[:row], dates),
        slot=joined(trace.slot[:row], slots),
        late_rows=trace.late_rows[is_late],
        late_times=trace.late_times[is_late],
    )
