import shutil
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from traces import START, assert_same, draw_requests, squid_lines, write_movielens

from cellcache.datasets.extension import extend_trace, in_time_order
from cellcache.datasets.ingest import ingest
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.store import load_trace, save_trace
from cellcache.datasets.trace import Phase
from cellcache.errors import InputError

LINES = squid_lines(draw_requests(600, users=300, items=400, web=True))


def line(time, url="http://new.example/a", size=5):
    return f"{time:.3f} 1 10.9.9.9 TCP_MISS/200 {size} GET {url} - HIER_NONE/- -\n"


@pytest.fixture
def stored(tmp_path):
    def stored(trace):
        save_trace(trace, tmp_path / "trace")
        return load_trace(tmp_path / "trace")

    return stored


@pytest.fixture
def start(write, stored):
    """A stored trace of the first 400 lines, and a function that extends a trace by lines."""

    def start(name="first", **given):
        settings = TraceSettings(source=write("".join(LINES[:400]), name), **given)

        def extend(trace, lines, name="next"):
            extended, record = extend_trace(trace, [write("".join(lines), name)], settings)
            return stored(extended), record.metrics

        return stored(ingest(settings)[0]), extend

    return start


@pytest.mark.parametrize("every", ["1d", "30 requests"])
def test_updates_give_what_one_ingest_would(every, start, write):
    first, extend = start(update={"every": every})
    trace, figures = extend(first, LINES[350:500])
    assert (figures["new_requests"], figures["dropped_duplicate"]) == (100, 50)
    trace, _ = extend(trace, LINES)
    whole, _ = ingest(TraceSettings(source=write("".join(LINES)), update={"every": every}))
    assert_same(replace(trace, phase=whole.phase), whole)
    assert trace.phase.tolist() == [*first.phase, *[Phase.LIVE] * 200]


def test_new_films_and_releases_come_from_the_runs_own_copy_of_the_catalogue(
    tmp_path, stored, write
):
    shape = {"requests": 600, "items": 400}
    listed = [f"{n},{START + n * 5000 if n % 2 else ''}\n" for n in range(500)]
    given = {
        "catalog": {"file": write("item,release\n" + "".join(listed))},
        "update": {"every": "1d"},
    }
    whole, _ = ingest(TraceSettings(source=write_movielens(tmp_path / "all", **shape), **given))
    cut = int(whole.slot_bounds[14])
    settings = TraceSettings(source=write_movielens(tmp_path / "old", slice(cut), **shape), **given)
    trace = stored(ingest(settings)[0])
    new = write_movielens(tmp_path / "new", slice(cut, None), **shape)
    shutil.rmtree(tmp_path / "old"), (new / "movies.csv").unlink(), (tmp_path / "log").unlink()
    assert_same(extend_trace(trace, [new], settings)[0].catalog, whole.catalog)


@pytest.mark.parametrize("lines", [LINES[:400], LINES[100:200], []])
def test_nothing_new_changes_nothing(lines, start):
    trace, extend = start()
    assert_same(extend(trace, lines)[0], trace)


def test_real_repeats_stay_and_sizes_grow(start):
    trace, extend = start()
    url, end = trace.catalog.ids[0].as_py(), trace.time[-1]
    lines = [LINES[399], LINES[399], line(end + 1, url, 10**8), line(end + 1, url, 10**8)]
    extended, figures = extend(trace, lines)
    assert figures["new_requests"] == 3
    assert extended.catalog.size.tolist() == [10**8, *trace.catalog.size[1:]]
    assert extend(extended, lines)[1]["new_requests"] == 0


def test_late_rows_join_at_the_end_once_or_are_dropped(start):
    trace, extend = start(update={"late": "1h"})
    end = trace.time[-1]
    lines = [line(end - 3601), line(end - 60), line(end + 5)]
    extended, figures = extend(trace, lines)
    assert extended.time[400:].tolist() == [end, end + 5]
    assert (figures["late_requests"], figures["dropped_late"]) == (1, 1)
    assert_same(extend(extended, lines)[0], extended)


@pytest.mark.parametrize(
    ("name", "new_users"),
    [("uc.sanitized-access.20070109", 0), ("uc.sanitized-access.20070110", 1)],
)
def test_ircache_clients_hold_within_a_site_and_day(name, new_users, start):
    trace, extend = start("uc.sanitized-access.20070109", network={"assign": "site"})
    later = f"{trace.time[-1] + 9} " + LINES[0].partition(" ")[2]
    extended, figures = extend(trace, [later], f"new/{name}")
    assert (figures["new_users"], extended.stations[extended.station[-1]]) == (new_users, "uc")


def test_hashed_clients_leave_no_address_or_key_and_still_match(
    start, write, tmp_path, monkeypatch
):
    mapping = write("user,cell\n10.0.0.0/24,a\n10.0.1.0/24,b\n10.0.0.7,b\n10.9.9.9,b\n", "map")
    plain, extend = start(network={"mapping": mapping})
    lines = [*LINES[300:], line(START + 30 * 86400)]
    plain, _ = extend(plain, lines)
    monkeypatch.setenv("KEY", "a secret of some length")
    hashed, extend = start(network={"mapping": mapping}, reading={"client_key": "env:KEY"})
    mapping.unlink()
    hashed, _ = extend(hashed, lines)
    assert np.array_equal(hashed.user, plain.user) and np.array_equal(hashed.station, plain.station)
    tables = "".join(
        str(pq.read_table(x).to_pydict()) for x in (tmp_path / "trace").glob("*.parquet")
    )
    text = tables + (tmp_path / "trace/trace.json").read_text()
    assert (
        not any(f"{secret}'" in text for secret in plain.user_ids.to_pylist())
        and "secret" not in text
    )
    for key, message in (("another secret, as long", "another key"), ("short", "under 16")):
        monkeypatch.setenv("KEY", key)
        with pytest.raises(InputError, match=message):
            extend(hashed, lines)


def test_new_files_are_ordered_by_their_first_request(write):
    files = [write("", "a"), write("".join(LINES[5:9]), "b"), write(LINES[7] + LINES[1], "c")]
    assert in_time_order(files, TraceSettings()) == [str(file) for file in files[::-1]]
