"""Slots that start at a local time, against pandas' time zones."""

import numpy as np
import pandas as pd
import pytest
from traces import assert_same, trace_from

from cellcache.datasets.store import load_trace, save_trace
from cellcache.errors import InputError
from cellcache.pipeline.params import load_params


def year_in(update, **settings):
    """A request every quarter of an hour, from the night in which Europe's clocks went forward."""
    time = pd.Timestamp("2023-03-26T02:00Z").timestamp() + 900 * np.arange(96 * 380)
    log = {"time": time, "user": ["a"] * len(time), "item": ["b"] * len(time)}
    return trace_from(log, update=update, **settings)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/St_Johns", "Australia/Lord_Howe"])
@pytest.mark.parametrize("clock", ["00:00", "02:30", "23:45"])
def test_days_start_at_the_local_time_all_year(clock, zone, tmp_path):
    trace = year_in({"every": "1d", "starts_at": f"{clock} {zone}"})
    starts = trace.time[trace.slot_bounds[1:-1]]
    local = pd.to_datetime(starts, unit="s", utc=True).tz_convert(zone)
    assert (local.strftime("%H:%M") != clock).sum() <= 1  # A night may skip that time.
    assert local.date.tolist() == pd.date_range(local.date[0], local.date[-1]).date.tolist()
    assert np.array_equal(trace.slots.starts(trace.slot[trace.slot_bounds[1:-1]]), starts)
    save_trace(trace, tmp_path)
    assert_same(load_trace(tmp_path).slots, trace.slots)


def test_shorter_slots_are_shifted_and_the_zone_may_be_that_of_the_log():
    trace = year_in({"every": "6h", "starts_at": "03:00"}, reading={"timezone": "Asia/Kolkata"})
    assert set(trace.time[trace.slot_bounds[1:-1]] % (6 * 3600)) == {3.5 * 3600}


@pytest.mark.parametrize(
    "update",
    [
        {"starts_at": "25:00"},
        {"starts_at": "3:00 Mars"},
        {"starts_at": "3:00", "every": "9 requests"},
    ],
)
def test_a_start_that_cannot_be_is_refused(update):
    with pytest.raises(InputError, match="starts_at"):
        load_params(overrides={"update": update})
