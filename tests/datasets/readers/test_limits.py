"""A limit refuses after little work, and names its cause."""

import bz2
import gzip
import io
import json
import random
import tarfile
import zipfile
from collections import Counter

import pytest
from traces import draw_requests, squid_lines

from cellcache.datasets.ingest import ingest
from cellcache.datasets.readers import documents, files
from cellcache.datasets.readers.files import BLOCK_BYTES, File
from cellcache.datasets.settings import TraceSettings
from cellcache.errors import InputError

MB = 10**6
LOG = "".join(squid_lines(draw_requests(400, web=True))).encode()
RECORD = b'{"time":1700000000,"user":"u","item":"a"}'
ROWS = "1700000000,a\n" * 100


def repeated(text, megabytes, pack=gzip.compress):
    """Packed parts may follow one another, so a huge file takes no time to make."""
    return pack(text * (10 * MB // len(text))) * (megabytes // 10)


@pytest.fixture
def work(monkeypatch):
    """The bytes that were unpacked, and those that were handed on to be parsed."""
    counts, blocks, is_hole = Counter(), File.blocks, files.is_hole

    def counted_blocks(*arguments):
        for block in blocks(*arguments):
            counts["parsed"] += len(block)
            yield block

    def counted_is_hole(block):
        counts["unpacked"] += len(block)
        return is_hole(block)

    monkeypatch.setattr(File, "blocks", counted_blocks)
    monkeypatch.setattr(files, "is_hole", counted_is_hole)
    return counts


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_gigabytes_of_nuls(pack, read, work):
    with pytest.raises(InputError, match=r"mostly NULs.*reading\.max_unpacked"):
        read(repeated(b"\0", 4000, pack))
    assert 256 * MB < work["unpacked"] < 400 * MB


def test_nuls_count_towards_a_given_limit(read, work):
    with pytest.raises(InputError, match="more than 20 MB, which are mostly NULs"):
        read(repeated(b"\0", 4000), max_unpacked="20MB")
    assert 20 * MB < work["unpacked"] <= 20 * MB + BLOCK_BYTES


def test_a_truncated_log_may_start_with_nuls_in_proportion(read):
    hole, chance = repeated(b"\0", 500), random.Random(0)
    log = b"".join(
        LOG.replace(b"site", chance.randbytes(1500).hex().encode(), 1) for _ in "a" * 400
    )
    assert len(read(hole + gzip.compress(log, 1)).rows) == 400 * 400
    with pytest.raises(InputError, match="mostly NULs"):
        read(hole + gzip.compress(LOG))


@pytest.mark.parametrize(
    ("start", "text"),
    [(b"[", RECORD + b","), (b"", RECORD + b"\n"), (b"time,item\n", b"1,a\n"), (b"", b"\n")],
)
def test_a_file_that_unpacks_too_far_is_not_parsed_first(start, text, read, work):
    with pytest.raises(InputError, match=r"more than 256 MB\. .*reading\.max_unpacked"):
        read(gzip.compress(start) + repeated(text, 2000))
    assert 256 * MB < work["unpacked"] < 300 * MB
    assert work["parsed"] == 0


def test_a_file_just_within_that_limit_is_not_unpacked_first(read, work):
    line = b"1700000000.000 5 10.0.0.1 TCP_MISS/200 5 GET http://a/b - HIER_DIRECT/1.1.1.1 a/b\n"
    with pytest.raises(InputError, match=r"reading\.max_requests"):
        read(repeated(line, 4000), max_requests=1000)
    assert 256 * MB < work["unpacked"] < 600 * MB


def test_the_members_of_a_zip_count_together(read, work):
    stored = io.BytesIO()
    with zipfile.ZipFile(stored, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in "abc":
            archive.writestr(name, b"\n" * 90 * MB)
    with pytest.raises(InputError, match=r"reading\.max_unpacked"):
        read(stored.getvalue())
    assert work["unpacked"] == 0


def test_too_many_members_are_not_listed_first(read, monkeypatch):
    stored = io.BytesIO()
    with zipfile.ZipFile(stored, "w") as archive:
        for number in range(files.MOST_MEMBERS + 1):
            archive.writestr(zipfile.ZipInfo(str(number)), b"")
    tar = repeated(tarfile.TarInfo("a").tobuf(), 110) + gzip.compress(bytes(1024))
    monkeypatch.delattr(zipfile, "ZipFile")
    monkeypatch.delattr(tarfile, "open")
    for archive in (stored.getvalue(), tar):
        with pytest.raises(InputError, match="over 200,000 files"):
            read(archive)


@pytest.mark.parametrize(
    ("start", "text", "reading", "cause"),
    [
        (b"", b"x", {}, "line longer than the limit of 1 MiB"),
        (b'[{"a":"', b"x", {}, "JSON record longer than the limit of 1 MiB"),
        (b'[{"a":', b"[" + b" " * 9, {}, "nested too deeply"),
        (b'{"a":', b'{"]}\\"]}":', {}, "nested too deeply"),
        (b'[{"a":1}', b",{}", {}, "no column for the time"),
        (LOG, b"10.0.0.1 junk\n", {}, r"reading\.max_malformed"),
        (RECORD + b"\n", b'{"junk\n', {}, r"reading\.max_malformed"),
        (b"", LOG, {"max_requests": 1000}, r"reading\.max_requests"),
    ],
    ids=range(8),
)
def test_a_long_file_is_refused_at_its_start(start, text, reading, cause, read, work):
    with pytest.raises(InputError, match=cause):
        read(gzip.compress(start) + repeated(text, 200), **reading)
    assert 0 < work["parsed"] <= 3 * BLOCK_BYTES


def test_brackets_in_a_text_are_no_nesting(read, monkeypatch):
    monkeypatch.setattr(documents, "_PIECE_BYTES", 101)  # Escapes fall across the pieces' ends.
    agents = ["\\" * n + '"' * (n % 3) + "[{" * 5000 + "\\" * n for n in range(40)]
    records = [{"time": 1700000000, "item": "a", "agent": agent} for agent in agents]
    assert len(read(json.dumps(records)).rows) == 40


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("title\n" * 50 + "time,item\n" + ROWS, "header in line 51, and at most 49 lines"),
        ("a title, long\n" * 70 + "time,item\n" + ROWS, "header in line 71"),
        ('time,item\n1700000000,"a' + "\nb" * 50 + '"\n' + ROWS, "line 2: a quote stays open"),
        ("time,item,size\n" + "1700000000,a,2000000000000000\n" * 9, "over 1 PB"),
        ("1700000000.0 1 ::1 TCP_HIT/200 2000000000000000 GET /a - NONE/- -\n" * 9, "over 1 PB"),
        (
            "time,item,size\n" + "".join(f"{17e8 + 999 * n},i{n},9e14\n" for n in range(2000)),
            "over 1,000 PB",
        ),
        (
            "time,item,cell\n" + "".join(f"{17e8 + 99 * n},a,c{n}\n" for n in range(10_001)),
            "10,001 small cells",
        ),
    ],
    ids=range(7),
)
def test_a_fixed_limit_is_named(content, cause, write):
    with pytest.raises(InputError, match=cause):
        ingest(TraceSettings(source=write(content), update={"every": "1d"}))


def test_what_is_just_within_a_fixed_limit_is_read(read):
    assert len(read("title\n" * 49 + "time,item\n" + ROWS).rows) == 100
    assert len(read('time,item\n1700000000,"a' + "\nb" * 49 + '"\n' + ROWS).rows) == 101


@pytest.mark.parametrize(
    ("limit", "cause"),
    [("_MOST_WORKBOOK_BYTES", "over 500 MB"), ("_MOST_SHARED_TEXT_BYTES", "250 MB of text")],
)
def test_a_workbook_is_refused_before_it_is_parsed(limit, cause, read, monkeypatch):
    stored = io.BytesIO()
    with zipfile.ZipFile(stored, "w") as archive:
        for name in ("[Content_Types].xml", "xl/workbook.xml", "xl/sharedStrings.xml"):
            archive.writestr(name, "This is no XML.")
    monkeypatch.setattr(documents, limit, 10)
    with pytest.raises(InputError, match=cause):
        read(stored.getvalue())
