"""Each known layout, and others of their kinds, gives the requests that were written in it."""

import json
import random
import re
import tarfile
from pathlib import Path

import pytest
from commands import cli
from layouts import LAYOUTS, WRAPPERS, draw

import cellcache
from cellcache.datasets.readers import files
from cellcache.datasets.readers.formats import json_lines
from cellcache.errors import InputError
from cellcache.pipeline.params import parse_assignments

SAMPLES = Path(__file__).parent / "inputs/layouts"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())
T = 1_700_000_000


@pytest.mark.parametrize("name", EXPECTED)
def test_samples(name, caplog):
    expected = dict(EXPECTED[name])
    found = cellcache.inspect(SAMPLES / name, overrides=parse_assignments(expected.pop("set", [])))
    assert {key: found[key] for key in expected} == expected
    assert not caplog.text


def assert_read_back(read, layout, wrap, seed, count=120):
    write, item, logs_hits, reading = (*LAYOUTS[layout], *(False, {})[len(LAYOUTS[layout]) - 2 :])
    requests = draw(random.Random(seed), count)
    found = read(wrap(write(requests)), **reading)
    kept = [r for r in requests if (r.method, r.status, r.query) == ("GET", 200, "")]
    rows = found.rows
    got = zip(rows.time, rows.user.tolist(), rows.item.tolist(), rows.size, strict=True)
    assert list(got) == [(r.t, r.ip, item.format(**r.fields), r.size) for r in kept]
    assert not logs_hits or rows.hit.tolist() == [r.hit for r in kept]
    assert found.dropped.total() - found.dropped["noise"] == count - len(kept)
    assert not found.dropped["malformed"]


@pytest.mark.parametrize("in_bulk", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_requests_are_read_back(layout, in_bulk, read, monkeypatch):
    if in_bulk:
        monkeypatch.setattr(files, "BLOCK_BYTES", 9000)
        monkeypatch.setattr(json_lines, "BULK_BYTES", 1000)
        monkeypatch.setattr("cellcache.datasets.readers.table._LARGE_BATCH_ROWS", 1)
    assert_read_back(read, layout, lambda text: text, seed=f"{layout} {in_bulk}")


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("layout", ["combined", "host first", "haproxy", "caddy", "own nginx"])
def test_wrappers_come_off_whatever_is_inside(layout, wrapper, read):
    assert_read_back(read, layout, WRAPPERS[wrapper], seed=f"{layout} {wrapper}")


def test_odd_lines_among_many_json_lines_are_found_by_number(read):
    lines = [f'{{"ts": {T + n}, "user": {n % 7}, "item": "i{n % 9}"}}\n' for n in range(9000)]
    lines[4000], lines[7001] = '{"ts": 17, "it\n', "null\n"
    lines[8000] = f'{{"TS": {T + 8000}, "user": "text", "item": 1.10}}\n'
    found = read("".join(lines))
    assert [line for line, _ in found.tallies[0].malformed] == [4001, 7002]
    assert (found.rows.user.tolist()[7998], found.rows.item.tolist()[7998]) == ("text", "1.10")


@pytest.mark.parametrize(
    ("table", "doubt"),
    [
        ("time,user,url\n{t},u{n},/a{n}", "reading.columns.status"),
        ("time,item\n{t},a{n}", "reading.columns.user"),
        ("time,item,von,nach\n{t},a{n},10.0.0.{n},10.1.0.{n}", "and so does 'nach'"),
        ("wann,user,item\n{t},u{n},a{n}", "reading.columns.time"),
        ("time,user,title,work_id\n{t},u{n},a{n},{n}", "reading.columns.item"),
        ("time,user,item\n{t},10.0.0.1,a{n}", "may be a proxy"),
        ("time,user,url,status\n{t},u{n},/a?token={n},200", "token. .*reading.ignore_query"),
    ],
)
def test_a_doubtful_guess_names_its_parameter(table, doubt, read, caplog):
    header, row = table.split("\n")
    rows = [row.format(t=T + n, n=n) for n in range(30)]
    read("\n".join([header, rows[0].replace("?token=0", ""), *rows]))
    assert len(caplog.records) == 1
    assert re.search(doubt, caplog.text)


def test_a_time_is_found_by_its_name_and_content(read, caplog):
    assert read(f"user_id,click_article_id,click_timestamp\n1,2,{T}000\n").rows.time[0] == T
    assert not caplog.text


def test_a_missing_header_is_named(read):
    with pytest.raises(InputError, match=r"no header.*reading\.columns"):
        read(f"{T},u1,a\n{T},u2,b\n")


def test_another_script_is_not_taken_for_windows_1252(read):
    table = f"time,item\n{T},ドラマ\n".encode("shift_jis")
    with pytest.raises(InputError, match=r"reading\.encoding"):
        read(table)
    assert read(table, encoding="shift_jis").rows.item.tolist() == ["ドラマ"]


@pytest.mark.parametrize(
    ("logformat", "line", "time", "item"),
    [
        ("%ts.%.6tu %ru", f"{T}.948000 /a", T + 0.948, "/a"),
        ("%tg %ru", "14/Nov/2023:22:13:20 /a", T, "/a"),
        ("%ts %/{User-Agent}>h %/{Referer}>h %ru", f'{T} "a b" c /a', T, "/a"),
        ("%ts %rp", f"{T} /%7Ea%5B1%5D%20", T, "/~a[1]%20"),
    ],
)
def test_squids_rarer_codes(logformat, line, time, item, read):
    rows = read(f"{line}\n", logformat=logformat, timezone="Asia/Tokyo").rows
    assert (rows.time[0], rows.item.tolist()) == (time, [item])


@pytest.mark.parametrize("as_table", [False, True])
def test_ignored_keys_agree_with_python(as_table, read):
    chance, keys = random.Random(0), ["t", "tt", "X-Amz-Date", "a.b", "axb", ""]
    queries = [[f"{key}={n}" for key in chance.sample(keys, n % 4)] for n in range(200)]
    urls = [f"/a&t=1{'?' * bool(pairs)}{'&'.join(pairs)}" for pairs in queries]
    form = (
        "{t},u,{url},200\n"
        if as_table
        else '::1 - - [14/Nov/2023:22:13:20 +0000] "GET {url}" 200 5\n'
    )
    log = "time,user,url,status\n" * as_table + "".join(form.format(t=T, url=url) for url in urls)
    kept = [[x for x in pairs if not x.startswith(("t=", "X-Amz-", "a.b="))] for pairs in queries]
    found = read(log, ignore_query=["t", "X-Amz-*", "a.b"], skip_urls=[])
    assert found.rows.item.tolist() == [f"/a&t=1{'?' * bool(x)}{'&'.join(x)}" for x in kept]
    assert read(log, ignore_query="all").rows.item.tolist() == ["/a&t=1"] * 200


@pytest.mark.parametrize(
    ("logged", "size"),
    [
        ('"bytes=900-"', 1000),
        ('"bytes=900-99999"', 1000),
        ('"bytes=0-99" "bytes 0-99/5000"', 5000),
        ('"bytes=-100"', 100),
        ('"-"', 100),
    ],
)
def test_a_range_shows_how_large_its_item_is(logged, size, read):
    rows = read(f'::1 - - [14/Nov/2023:22:13:20 +0000] "GET /bytes=7-77" 206 100 {logged}\n').rows
    assert (rows.size.tolist(), rows.part.tolist()) == ([size], [100])


def test_a_catalogue_beside_the_log_is_used_also_within_a_tar(write, tmp_path, caplog):
    write(f"time,user,item\n{T},u,a\n", "films/requests.csv")
    write("item,size,genres\na,7,x|y\n", "films/catalog.csv")
    write(f"user_id:token\titem_id:token\ttimestamp:float\nu\ta\t{T}\n", "bole/a.inter")
    write("item_id:token\tsize:float\tclass:token_seq\na\t7\tx y\n", "bole/a.item")
    write("user_id:token\tage:token\nu\t3\n", "bole/a.user")
    with tarfile.open(tmp_path / "films.tar.xz", "w:xz") as archive:
        archive.add(tmp_path / "films", "films")
    for source in ("films", "films.tar.xz", "bole", "bole/a.inter"):
        found = cellcache.inspect(tmp_path / source)
        assert (found["catalog_bytes"], found["genres"]["commonest"]) == (7, ["x", "y"])
    assert not caplog.text


def test_many_files_in_no_format_are_refused_without_reading_them_all(write, tmp_path):
    for number in range(400):
        write(f"nothing here but {number}\n", f"logs/{number}")
    with pytest.raises(InputError, match="all 110 that were tried of 400"):
        cellcache.inspect(tmp_path / "logs")


def test_one_log_in_two_formats_counts_once(write):
    native = "{t}.250 3 {ip} TCP_MISS/{status} {size} {method} http://{host}{uri} - NONE/- a/b\n"
    requests = draw(random.Random(0), 100)
    squid = write("".join(native.format(**r.fields) for r in requests), "a")
    alone = cellcache.inspect(squid)
    both = cellcache.inspect([write(LAYOUTS["combined"][0](requests), "b"), squid])
    assert (both["first_rows"], both["requests"]) == (alone["first_rows"], alone["requests"])


def test_inspect_shows_how_a_file_was_read_and_what_was_assumed():
    shown = cli("inspect", SAMPLES / "amazon.jsonl").out
    for text in (
        "item = parent_asin",
        "2026-03-02T10:00:00Z  10  B7005  1 GB  5.0",
        "cells           3 by hash",
        "genres          none",
        "each counts as 1GB (catalog.size)",
    ):
        assert text in shown
