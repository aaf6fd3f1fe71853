"""Cuts a log into slots, and the slots into phases."""

import math
from datetime import datetime, timedelta
from datetime import time as time_of_day
from zoneinfo import ZoneInfo

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.columns import by_partition, new_column
from cellcache.datasets.settings import (
    TraceSettings,
    parse_clock,
    parse_moment,
    parse_request_count,
)
from cellcache.datasets.trace import Phase, Slots
from cellcache.errors import InputError
from cellcache.units import is_share, parse_seconds, parse_share

_AUTO_LENGTHS = ("1d", "1h", "10min", "1min")
_AUTO_TEST_SLOTS = 24
_DAY = 86400
_STRETCH_ROWS = 2**13


def slot_numbers(slots: Slots, time: Floats, first_row: int = 0) -> Ints:
    """`first_row` counts all requests before these, expired ones too."""

    def numbers(rows: slice) -> Ints:
        if slots.seconds is None:
            assert slots.requests is not None
            return np.arange(first_row + rows.start, first_row + rows.stop) // slots.requests
        number = ((time[rows] - slots.origin) / slots.seconds).astype(np.int64)
        if slots.timezone:  # A change of the clocks moves a slot's start by less than a slot.
            number += time[rows] >= slots.starts(number + 1)
            number -= time[rows] < slots.starts(number)
        return number

    return by_partition(numbers, len(time))


def cut(time: Floats, settings: TraceSettings) -> tuple[str, Slots, Ints]:
    """The slot length as a parameter would give it, the slots, and each row's phase."""
    every = settings.update.every
    wanted = [_row_at(boundary, time, settings) for boundary in dict(settings.split).values()]
    for length in _AUTO_LENGTHS if every == "auto" else (every,):
        slots = _slots_of(length, time[0], settings)
        starts = _slot_starts(slots, time)
        validation, test = np.searchsorted(starts, wanted)
        if 0 < validation < test <= len(starts) - 1 - _AUTO_TEST_SLOTS:
            break
    counts = np.diff([0, starts[validation], starts[test], len(time)])
    if counts.min() <= 0:
        raise _unsplittable(time, length, len(starts) - 1, Phase(int(counts.argmin())), settings)
    phase = new_column(len(time), np.int8)
    phase[starts[validation] :], phase[starts[test] :] = Phase.VALIDATION, Phase.TEST
    return length, slots, phase


def _slot_starts(slots: Slots, time: Floats) -> Ints:
    """The first row of each slot that has requests, then the number of rows."""
    # Slots never fall, so only stretches whose ends differ need a look at every row.
    marks = np.append(np.arange(0, len(time), _STRETCH_ROWS), len(time) - 1)
    at_marks = marks // slots.requests if slots.requests else slot_numbers(slots, time[marks])
    starts = [np.zeros(1, np.int64)]
    for row in marks[:-1][np.diff(at_marks) > 0].tolist():
        number = slot_numbers(slots, time[row : row + _STRETCH_ROWS + 1], row)
        starts.append(np.flatnonzero(number[1:] != number[:-1]) + row + 1)
    return np.concatenate([*starts, [len(time)]])


def iso(seconds: float) -> str:
    return f"{np.datetime64(math.floor(seconds), 's')}Z"


def _slots_of(length: str, first_time: float, settings: TraceSettings) -> Slots:
    if requests := parse_request_count(length):
        return Slots(requests=max(round(requests * parse_share(settings.quick_look)), 1))
    seconds, zone, anchor = parse_seconds(length), None, 0.0
    if settings.update.starts_at:
        clock, zone = parse_clock(settings.update.starts_at, settings.reading.timezone)
        anchor = _last_time_of_day(clock, ZoneInfo(zone), first_time)
    if zone and seconds % _DAY == 0:
        return Slots(seconds=seconds, origin=anchor, timezone=zone)
    origin = anchor + (first_time - anchor) // seconds * seconds
    return Slots(seconds=seconds, origin=float(min(origin, first_time)))


def _last_time_of_day(clock: time_of_day, zone: ZoneInfo, until: float) -> float:
    """When the zone's clocks last showed `clock`. A change of the clocks may skip it one day."""
    moment = datetime.combine(datetime.fromtimestamp(until, zone), clock, zone)
    while (
        moment.timestamp() > until
        or datetime.fromtimestamp(moment.timestamp(), zone).time() != clock
    ):
        moment -= timedelta(days=1)
    return moment.timestamp()


def _row_at(boundary: str, time: Floats, settings: TraceSettings) -> int:
    if is_share(boundary):
        # Rounding first keeps 55% of 100 from becoming row 56.
        return math.ceil(round(parse_share(boundary) * len(time), 6))
    return int(np.searchsorted(time, parse_moment(boundary, settings.reading.timezone)))


def _unsplittable(
    time: Floats, length: str, slots: int, empty: Phase, settings: TraceSettings
) -> InputError:
    split = settings.split
    return InputError(
        f"The trace is too short to split there: its {empty.name.lower()} phase would be empty. "
        f"It has {len(time):,} requests from {iso(time[0])} to {iso(time[-1])} in {slots:,} "
        f"slots of {length}, and each phase needs a slot. Give a longer log, shorten update.every "
        f"(say to '50 requests'), or move split.validation_from ({split.validation_from}) and "
        f"split.test_from ({split.test_from})."
    )
