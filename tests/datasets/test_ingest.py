import json
from datetime import date

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError
from traces import (
    START,
    assert_same,
    draw_requests,
    make_trace,
    trace_from,
    write_movielens,
    write_squid_log,
)

from cellcache.datasets.genres import genre_texts
from cellcache.datasets.ingest import ingest
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.store import load_trace, save_trace
from cellcache.datasets.summary import fit_mandelbrot_zipf
from cellcache.datasets.trace import Phase
from cellcache.errors import InputError

DAY = 86400


def genres(trace):
    return genre_texts(trace.catalog.genres, trace.catalog.genre_names).to_pylist()


def test_phases_start_with_the_next_slot():
    trace = make_trace()
    for phase, row in ((Phase.VALIDATION, 1100), (Phase.TEST, 1400)):
        assert trace.start_of(phase) == min(trace.slot_bounds[trace.slot_bounds >= row])
    assert np.array_equal(trace.slot, (trace.time - START) // DAY)
    assert make_trace(100, every="5 requests").start_of(Phase.VALIDATION) == 55


def test_a_split_by_date():
    trace = make_trace(
        split={"validation_from": date(2023, 11, 20), "test_from": "2023-11-25 06:00"}
    )
    assert [trace.slot[trace.start_of(phase)] for phase in (Phase.VALIDATION, Phase.TEST)] == [
        5,
        11,
    ]


@pytest.mark.parametrize(
    ("days", "seconds"), [(100, DAY), (20, 3600), (1, 600), (0.1, 60), (0.02, 60)]
)
def test_auto_is_the_longest_slot_that_gives_24_test_slots(days, seconds):
    assert make_trace(days=days, every="auto").slots.seconds == seconds


def test_a_trace_too_short_to_split():
    with pytest.raises(InputError, match=r"too short.*update\.every"):
        make_trace(days=1)


@pytest.mark.parametrize(
    "given",
    [
        {"source": []},
        {"update": {"every": 50}},
        {"update": {"every": "0 requests"}},
        {"split": {"validation_from": "80%"}},
        {"split": {"test_from": 0.7}},
        {"catalog": {"size": "4GB..1GB"}},
        {"network": {"assign": "mapping"}},
        {"reading": {"timezone": "Mars"}},
        {"reading": {"encoding": "rot13"}},
    ],
)
def test_bad_parameters(given):
    with pytest.raises(ValidationError):
        TraceSettings(**given)


@pytest.mark.parametrize("web", [False, True])
def test_nothing_derived_depends_on_later_requests(web):
    log = draw_requests(web=web)
    log.pop("size", None)
    other = {name: list(column) for name, column in log.items() if name in ("user", "item", "type")}
    for column in other.values():
        column[1500:] = [f"http://new{n}.example/" for n in range(500)]
    first, second = (trace_from(x, size="1kB..9kB") for x in (log, log | other))
    for name in ("user", "item", "station", "slot", "phase"):
        assert_same(getattr(first, name)[:1500], getattr(second, name)[:1500])
    known = first.catalog.known_before(1500)
    assert known == second.catalog.known_before(1500) == first.item[:1500].max() + 1
    assert_same(first.catalog.size[:known], second.catalog.size[:known])
    assert genres(first)[:known] == genres(second)[:known]
    assert len(second.catalog.genre_names) <= 60


def test_drawn_sizes_follow_the_seed_and_fill_the_range():
    first, second = (
        trace_from(draw_requests(), size="1..3", seed=seed).catalog.size for seed in (0, 1)
    )
    assert set(first) == {1, 2, 3} and not np.array_equal(first, second)


def test_web_genres():
    log = draw_requests(web=True)
    log["item"][:4] = ["http://A.example/x.png", "/films/y.MP4", "/", "http://a.example/x.png"]
    log["type"][:4] = ["text/html", "-", "", "application/octet-stream"]
    assert [set(text.split("|")) for text in genres(trace_from(log))[:4]] == [
        {"type:page", "site:a.example"},
        {"type:video", "site:films"},
        {"type:page", "site:/"},
        {"type:image", "site:a.example"},
    ]


def test_a_catalogue_gives_sizes_titles_genres_and_releases(write, caplog):
    rows = "".join(f"{START + day * DAY + 7200},{'abc'[day % 3]},{day + 1}\n" for day in range(10))
    catalog = f"""Item;Size;Title;Genres;Release
        a;2 kB;"A; film";Drama, War;
        b;;;;{START - 5}
        new;7;New;(no genres listed);{START + 4 * DAY + 3600}
        far;7;;;2030
        never;7;;;"""
    settings = TraceSettings(
        source=write("time,item,size\n" + rows),
        catalog={"file": write(catalog, "c")},
        update={"every": "1d"},
    )
    trace, record = ingest(settings)
    assert trace.catalog.ids.to_pylist() == ["b", "a", "c", "new"]
    assert trace.catalog.known_from.tolist() == [0, 1, 3, 5]
    assert trace.catalog.size.tolist() == [8, 2000, 9, 7]
    assert trace.catalog.titles.to_pylist() == ["", "A; film", "", "New"]
    assert genres(trace) == ["", "Drama|War", "", ""]
    assert record.metrics["items"] == 3
    assert "1 of 3 items are not in the catalogue" in caplog.text


@pytest.mark.parametrize(
    ("catalog", "message"),
    [
        ("item,size\n01,5\n", "lists none"),
        ("item,size\n1,5\n2,6\n1,7\n", "lines 2 and 4"),
        ("what,size\n1,5\n", "no column for the item"),
        ("", "no catalogue"),
    ],
)
def test_an_unusable_catalogue(catalog, message, write, tmp_path):
    folder = write_movielens(tmp_path / "films")
    with pytest.raises(InputError, match=message):
        ingest(TraceSettings(source=folder, catalog={"file": write(catalog)}))


def test_the_fit_recovers_known_parameters():
    counts = np.round(1e9 * (np.arange(1, 20_001) + 12.0) ** -1.3).astype(int)
    assert fit_mandelbrot_zipf(counts) == pytest.approx((1.3, 12), rel=0.005)


@pytest.mark.parametrize("writer", [write_movielens, write_squid_log])
def test_a_stored_trace_loads_exactly_and_is_plain_to_pandas(writer, tmp_path):
    settings = TraceSettings(source=writer(tmp_path / "source"))
    trace, record = ingest(settings)
    record.save(tmp_path / "record.json")
    first, second = tmp_path / "first", tmp_path / "second"
    save_trace(trace, first)
    assert_same(load_trace(first), trace)
    save_trace(load_trace(first), second)
    assert all(file.read_bytes() == (second / file.name).read_bytes() for file in first.iterdir())

    requests, log = (
        pd.read_parquet(first / "requests.parquet"),
        draw_requests(web=writer is write_squid_log),
    )
    assert list(requests) == ["time", "user", "item", "rating", "cell", "slot", "phase"]
    assert not any(isinstance(kind, pd.CategoricalDtype) for kind in requests.dtypes)
    assert all(list(requests[name]) == list(log[name]) for name in ("time", "user", "item"))
    assert list(requests.phase.unique()) == ["train", "validation", "test"]
    assert set(pd.read_parquet(first / "catalog.parquet").item) == set(log["item"])


def test_a_newer_or_broken_trace_is_refused(tmp_path):
    save_trace(make_trace(), tmp_path)
    (tmp_path / "codes.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match="no whole trace"):
        load_trace(tmp_path)
    (tmp_path / "trace.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="newer cellcache"):
        load_trace(tmp_path)


def test_a_catalogue_may_have_tens_of_thousands_of_genres(tmp_path):
    rows = range(20_000)
    (tmp_path / "log.csv").write_text(
        "time,user,item\n" + "".join(f"{START + 60 * n},u,{n}\n" for n in rows)
    )
    (tmp_path / "items.csv").write_text(
        "item,genres\n" + "".join(f"{n},artist {n}\n" for n in rows)
    )
    settings = TraceSettings(
        source=str(tmp_path / "log.csv"), catalog={"file": str(tmp_path / "items.csv")}
    )
    assert ingest(settings)[0].catalog.genre_names[-1] == "artist 19999"
