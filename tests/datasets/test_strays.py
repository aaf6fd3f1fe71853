import time

import numpy as np
import pytest
from real_logs import real_log
from traces import START, make_trace

from cellcache.datasets.readers.reading import read_sources
from cellcache.datasets.renumbering import without_expired
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.strays import DAY, LiveDates, sound_end_after, sound_rows

YEAR_2099 = 4070908800.0
DENSE = START + np.sort(np.random.default_rng(0).uniform(0, 20 * DAY, 5000))
END = DENSE[-1]


def minutes_from(start, count):
    return start + 60.0 * np.arange(count)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ([], [YEAR_2099]),
        ([], minutes_from(END + 40 * DAY, 5)),
        ([], [END + 2 * DAY, END + 400 * DAY, YEAR_2099]),
        ([], minutes_from(YEAR_2099, 3000)),
        ([0.0, 946684800.0], []),
        ([0.0], [YEAR_2099]),
    ],
)
def test_strays_at_either_end_are_found(before, after):
    dates = np.concatenate([before, DENSE, after])
    assert np.array_equal(dates[sound_rows(dates)], DENSE)


@pytest.mark.parametrize(
    "dates",
    [
        np.append(DENSE, minutes_from(END + 21 * DAY, 150)),
        np.append(DENSE, END + 0.9 * DAY),
        np.append(minutes_from(START - 446 * DAY, 3), DENSE),
        np.append(START + 200 * (DENSE - START) - 5000 * DAY, START - 990 * DAY),
        DENSE - START + time.time() - 10 * DAY,
        DENSE - START + YEAR_2099,
        np.array([START, START + 900 * DAY]),
    ],
    ids=["pause", "hours", "slow start", "sparse", "into the future", "all future", "tiny"],
)
def test_a_sound_log_stays_whole(dates):
    assert sound_rows(dates) == slice(0, len(dates))


@pytest.mark.parametrize("name", ["ml-latest-small", "movietweetings-100k", "bu-web"])
def test_real_logs_have_no_strays_whole_or_in_updates(name):
    dates = read_sources([str(real_log(name))], TraceSettings(), None).rows.time
    assert sound_rows(dates) == slice(0, len(dates))
    for start in range(1000, len(dates) - 1000, 1000):
        assert sound_end_after(dates[:start], dates[start : start + 1000]) == 1000


def test_new_rows_are_judged_by_the_run_that_they_extend():
    night = minutes_from(END + 21 * DAY, 60)
    assert sound_end_after(DENSE, night) == 60
    assert sound_end_after(DENSE, night[:3]) == 0
    assert sound_end_after(DENSE, np.append(DENSE[-9:], minutes_from(YEAR_2099, 500))) == 9
    # An earlier pause does not make the next jump ordinary.
    assert sound_end_after(np.append(DENSE, night), night[-1] + np.array([60, 40 * DAY])) == 1


@pytest.mark.parametrize("batch", [1, 7, 1000])
@pytest.mark.parametrize("ahead", [DAY / 2, 40 * DAY, YEAR_2099 - END])
def test_a_growing_log_loses_its_strays_and_keeps_its_pauses(batch, ahead):
    sound = np.append(minutes_from(END, 100), minutes_from(END + 21 * DAY, 100))
    dates = np.insert(sound, [50, 50, 50, 150], sound[[50, 50, 50, 150]] + ahead)
    judge, waiting, kept = LiveDates(DENSE).judge, np.empty(0), [END]
    for start in range(0, len(dates), batch):
        rows = np.append(waiting, dates[start : start + batch])
        is_stray, decided = judge(rows, max(kept))
        kept += rows[:decided][~is_stray[:decided]].tolist()
        waiting = rows[decided:][~is_stray[decided:]]
    assert kept[1:] == sound.tolist()


def test_a_line_of_the_present_needs_no_other_to_bear_it_out():
    is_stray, decided = LiveDates(DENSE).judge(np.array([time.time()]), END)
    assert (is_stray.tolist(), decided) == ([False], 1)


@pytest.mark.parametrize("newest", [1, 500])
def test_retention_counts_back_from_the_bulk_and_not_from_the_last_request(newest):
    trace = make_trace(4000, items=400, days=4, every="1h")
    end = trace.time[-2]
    trace.time[-1] = end + 0.9 * DAY
    kept = without_expired(trace, DAY / 2, np.empty(0, int), newest).trace
    assert len(kept) == np.count_nonzero(trace.time >= end - DAY / 2) > 400
