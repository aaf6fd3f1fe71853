import gzip
import json

import numpy as np
import pytest
from traces import START, assert_same, draw_requests, make_trace, squid_lines, write_squid_log

from cellcache.datasets.cells import hashed_stations, macro_share
from cellcache.datasets.extension import extend_trace
from cellcache.datasets.ingest import ingest
from cellcache.datasets.labels import texts
from cellcache.datasets.settings import CellSettings, TraceSettings
from cellcache.datasets.store import load_trace, save_trace
from cellcache.errors import InputError


@pytest.fixture
def cells_of(write):
    """The cell of each of some rows, and the stations."""

    def cells_of(header, rows, **network):
        lines = [f"{START + n},a,{row}\n" for n, row in enumerate(rows * 10)]
        source = write(f"time,item,{header}\n" + "".join(lines))
        trace, _ = ingest(TraceSettings(source=source, network=network, update={"every": "1s"}))
        return [trace.stations[s] for s in trace.station[: len(rows)]], trace.stations

    return cells_of


def test_the_hash_is_even_and_never_changes():
    stations = hashed_stations(texts([str(n) for n in range(9000)]), 3)
    assert np.bincount(stations) == pytest.approx([0, 3000, 3000, 3000], abs=150)
    assert stations[:12].tolist() == [1, 3, 1, 2, 1, 3, 2, 1, 3, 2, 3, 3]


def cells_by_user(trace):
    pairs = set(zip(trace.user_ids.take(trace.user).to_pylist(), trace.station, strict=True))
    assert len(pairs) == len(trace.user_ids), "A user is in two cells."
    return dict(pairs)


@pytest.mark.parametrize("network", [{}, {"assign": "tiers"}, {"users_per_cell": 7}])
def test_the_seed_redraws_who_shares_a_cell(network, tmp_path):
    source = write_squid_log(tmp_path / "log")

    def groups(seed):
        cells = cells_by_user(ingest(TraceSettings(source=source, seed=seed, network=network))[0])
        return {frozenset(u for u in cells if cells[u] == cell) for cell in cells.values()}

    assert groups(1) == groups(1)
    assert groups(0) != groups(1) != groups(2)


def test_a_run_that_was_stored_without_a_cell_seed_keeps_the_cells_of_seed_0(tmp_path):
    trace, _ = ingest(TraceSettings(source=write_squid_log(tmp_path / "old", slice(1000))))
    save_trace(trace, tmp_path / "trace")
    description = json.loads((tmp_path / "trace/trace.json").read_text())
    del description["setup"]["cell_seed"]
    (tmp_path / "trace/trace.json").write_text(json.dumps(description))
    later = write_squid_log(tmp_path / "new", slice(1000, None))
    grown, _ = extend_trace(load_trace(tmp_path / "trace"), [later], TraceSettings(seed=5))
    assert len(grown) == 2000
    assert (grown.station == hashed_stations(grown.user_ids, 3)[grown.user]).all()


@pytest.mark.parametrize("key", [None, "env:KEY"])
def test_cells_of_so_many_users_keep_them_and_take_in_later_ones(key, tmp_path, monkeypatch):
    monkeypatch.setenv("KEY", "0123456789abcdef")
    settings = TraceSettings(
        source=write_squid_log(tmp_path / "old", slice(1000), users=400),
        seed=3,
        network={"users_per_cell": 7, "cells": 2},
        reading={"client_key": key},
    )
    trace, _ = ingest(settings)
    first = cells_by_user(trace)
    full_cells, left_over = divmod(len(first), 7)
    assert np.bincount(list(first.values())).tolist() == [0, *[7] * full_cells, left_over]
    save_trace(trace, tmp_path / "trace")
    later = write_squid_log(tmp_path / "new", slice(1000, None), users=400)
    grown, _ = extend_trace(load_trace(tmp_path / "trace"), [later], settings)
    assert cells_by_user(grown).items() > first.items()
    assert grown.stations == trace.stations and grown.station.min() == 1


def test_users_per_cell_replaces_a_cell_column_and_says_so(cells_of, caplog):
    cells, stations = cells_of("user,cell", ["u,a", "u,b", "v,a"], users_per_cell=10**12)
    assert (cells, stations) == (["cell1"] * 3, ("macro", "cell1"))
    assert "The log names its cells" in caplog.text


def test_users_per_cell_that_cannot_be_met(cells_of, monkeypatch):
    with pytest.raises(InputError, match="names none"):
        cells_of("note", ["x"], users_per_cell=2)
    for other in ({"assign": "tiers"}, {"assign": "column"}, {"mapping": "map.csv"}):
        with pytest.raises(ValueError, match="users_per_cell would ignore"):
            CellSettings(users_per_cell=2, **other)
    monkeypatch.setattr("cellcache.datasets.cells.MAX_CELLS", 2)
    with pytest.raises(InputError, match="users_per_cell to 3 or more"):
        cells_of("user", list("abcde"), users_per_cell=2)


def test_two_tier_association_follows_the_paper():
    assert macro_share(CellSettings(cells=10)) == pytest.approx(0.25770, abs=5e-6)
    trace = make_trace(20_000, users=5000, items=50, network={"cells": 10, "assign": "tiers"})
    _, first = np.unique(trace.user, return_index=True)
    assert np.mean(trace.station[first] == 0) == pytest.approx(0.2577, abs=0.02)


def test_a_cell_column_lets_users_move(cells_of):
    cells, stations = cells_of("user,cell", ["u,c10", "u,c9", "v,Macro", "w,"])
    assert (cells, stations) == (["c10", "c9", "macro", "macro"], ("macro", "c9", "c10"))


def test_requests_without_users_are_spread(cells_of):
    assert set(cells_of("note", ["x"] * 30)[0]) == {"cell1", "cell2", "cell3"}


@pytest.mark.parametrize("header", ["Subnet;Cell\n", ""])
def test_a_mapping_takes_the_narrowest_entry(header, cells_of, write, caplog):
    entries = (
        "10.0.0.0/8;wide\n10.1.0.0/16;narrow\n10.1.0.5/32;own\n2001:DB8::/32;six\nNA;own\nx;idle\n"
    )
    users = ["10.2.0.1", "10.1.0.1", "::ffff:10.1.0.5", "2001:db8::7", "NA", "192.0.2.1"]
    cells, stations = cells_of("user", users, mapping=write(header + entries, "map"))
    assert cells == ["wide", "narrow", "own", "six", "own", "macro"]
    assert "idle" in stations and "1 of the 5 cells have no users" in caplog.text


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ("user,cell\nu,a\nu,b\n", "lines 2 and 3"),
        ("user,cell\n10.0.0.0/33,a\n", "no subnet"),
        ("user,cell\nu,\n", "line 2"),
        ("user,cell\nv,a\n", "covers none"),
        ("wer,wo\nu,a\n", "headers"),
    ],
)
def test_an_unusable_mapping(mapping, message, cells_of, write):
    with pytest.raises(InputError, match=message):
        cells_of("user", ["u"], mapping=write(mapping, "map"))


def test_ircache_files_keep_their_clients_apart_and_their_sites_can_be_cells(write):
    lines = squid_lines(draw_requests(600, users=5, web=True))
    names = [
        "uc.sanitized-access.20070109.gz",
        "uc.sanitized-access.20070110.gz",
        "sv.sanitized-access.20070109",
    ]
    parts = [lines[:300:2], lines[300::2], lines[1::2]]
    source = [
        write(gzip.compress("".join(p).encode()), n) for p, n in zip(parts, names, strict=True)
    ]
    trace, _ = ingest(TraceSettings(source=source, network={"assign": "site"}))
    assert (len(trace.user_ids), trace.stations) == (15, ("macro", "sv", "uc"))
    assert trace.station.tolist() == [2, 1] * 300
    assert (
        len(ingest(TraceSettings(source=source, reading={"clients_per_file": False}))[0].user_ids)
        == 5
    )


def test_several_macro_stations_share_out_the_cells_and_their_own_users(tmp_path):
    network = {"cells": 5, "macros": 2, "assign": "tiers"}
    trace = make_trace(20_000, users=5000, items=50, network=network)
    assert trace.stations == ("macro", *(f"cell{n}" for n in range(1, 6)), "macro2")
    assert trace.parents == (0, 0, 0, 0, 6, 6, 6)
    share = 1 / (1 + 2.5 * 10 ** (-2 / 3.7))
    assert np.bincount(trace.station)[[0, 6]] / len(trace) == pytest.approx(
        [share / 2] * 2, abs=0.02
    )
    save_trace(trace, tmp_path)
    assert_same(load_trace(tmp_path), trace)


def test_named_macro_stations(cells_of):
    rows = ["a", "b", "west", ""]
    cells, stations = cells_of("cell", rows, macros={"east": ["b"], "west": ["a"]})
    assert (cells, stations) == (["a", "b", "west", "east"], ("east", "a", "b", "west"))
    macros = {"east": ["cell2"], "west": ["cell1", "cell3"]}
    assert make_trace(network={"macros": macros}).parents == (0, 4, 0, 4, 4)
    for macros in (4, {"east": ["cell1"]}, {"east": ["cell1", "cell2", "cell3", "cell9"]}):
        with pytest.raises(InputError, match=r"network\.macros"):
            make_trace(network={"macros": macros})
