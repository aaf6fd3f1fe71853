"""Damaged input gives a result or an InputError, and never anything else.

What is read agrees with a plain reading by regular expressions.
"""

import gzip
import io
import json
import os
import random
import zipfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fuzzed_logs import FORMATS, compare
from guarded_scanning import run_with_bounds_checks

from cellcache.datasets.ingest import ingest
from cellcache.datasets.inspection import inspect_log
from cellcache.datasets.settings import TraceSettings
from cellcache.errors import InputError
from cellcache.text import printable

ROUNDS = int(os.environ.get("CELLCACHE_FUZZ_ROUNDS", 40))
INPUTS = Path(__file__).parent / "inputs"
SPLINTERS = [
    *(bytes([byte]) for byte in b'",;\t\n\r\0\xff\x1b \\[]{}:/-.%#|'),
    *(
        b"\xff\xfe",
        b"1e999",
        b"nan",
        b"-1",
        b"9" * 30,
        b"::",
        b"\\ud800",
        b"\xef\xbc\x93",
        b"[[[" * 400,
    ),
]
TABLE = "time,user,item,size,rating,cell\n" + "".join(
    f"2024-03-{day} 10:00,10.0.0.{day % 3},i{day % 4},{day} MB,4.5,c{day % 2}\n"
    for day in range(10, 30)
)


def parquet():
    buffer = io.BytesIO()
    pq.write_table(pa.table({"time": [1.7e9, 1.8e9], "item": ["a", "b"]}), buffer)
    return buffer.getvalue()


def zipped():
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo("a.csv"), TABLE, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


LAYOUTS = """alb.log caddy.jsonl docker-json.log haproxy.log iis.log k8s-cri.log logs.tar.gz
    ranges-objsize.csv requests.xlsx trace.oracleGeneral.bin"""
FILES = [*INPUTS.glob("[ms]*"), *(INPUTS / "layouts" / name for name in LAYOUTS.split())]
SAMPLES = {path.name: path.read_bytes()[:9000] for path in sorted(FILES)} | {
    "table": TABLE.encode(),
    "combined": b'::1 - - [13/Mar/2024:20:15:00 +0100] "GET /a HTTP/1.1" 200 5 "-" "b"\n' * 3,
    "jsonl": b'{"ts": 1700000000, "user": {"id": 1}, "url": "/a", "status": 200, "host": "h"}\n'
    * 3,
    "ratings": b"1::2::3::978300760\n" * 4,
    "gzip": gzip.compress(TABLE.encode(), mtime=0),
    "zstd": pa.compress(TABLE.encode(), "zstd", asbytes=True),
    "zip": zipped(),
    "parquet": parquet(),
}
SIDE_FILES = {
    "catalog": b'item,size,title,genres,release\ni1,2GB,"A, b",x|y,2024-03-12\ni2,"1,000",,,1999',
    "mapping": b"user,cell\n10.0.0.0/31,north\n10.0.0.2,south\n::/0,macro\n",
    "logformat": b'%{%F %T}tl.%tu %>a:%>p "%rm %ru HTTP/%rv" %03>Hs %<st',
}


def damaged(data, chance):
    data = bytearray(data)
    for _ in range(chance.randint(1, 4)):
        at, length = chance.randrange(len(data) + 1), chance.choice([0, 0, 1, 1, 3, 12, 500])
        other = chance.randrange(len(data) + 1)
        pieces = [b"", chance.randbytes(1), data[other : other + 20], *chance.sample(SPLINTERS, 3)]
        data[at : at + length] = chance.choice(pieces)
    return bytes(data)


def outcomes(action, settings_for, sample):
    """Whether each damaged copy was read."""
    for seed in range(ROUNDS):
        data = damaged(sample, random.Random(seed))
        try:
            json.dumps(action(settings_for(data)), allow_nan=False)
            yield True
        except InputError as error:
            assert printable(str(error)) == str(error) and len(str(error)) < 2000, data
            yield False
        except Exception as error:
            error.add_note(repr(data))
            raise


@pytest.mark.parametrize("name", SAMPLES)
def test_sources(name, write):
    def settings_for(data):
        return TraceSettings(source=write(data), reading={"max_malformed": "30%"})

    assert len(list(outcomes(inspect_log, settings_for, SAMPLES[name]))) == ROUNDS


@pytest.mark.parametrize("kind", SIDE_FILES)
def test_side_files(kind, write):
    lines = (f'2024-03-{day} 10:00:00.5 ::1:80 "GET /a HTTP/1.1" 200 5\n' for day in range(10, 30))
    source = write("".join(lines) if kind == "logformat" else TABLE)

    def settings_for(data):
        given = {
            "catalog": {"catalog": {"file": write(data, "side")}},
            "mapping": {"network": {"mapping": write(data, "side")}},
            "logformat": {"reading": {"logformat": data.decode("latin-1") or "%"}},
        }
        return TraceSettings(source=source, update={"every": "1d"}, **given[kind])

    read = list(outcomes(lambda s: ingest(s)[1].metrics, settings_for, SIDE_FILES[kind]))
    assert set(read) == {True, False}


def test_the_scanner_stays_within_its_buffers_and_agrees_with_a_regex(tmp_path):
    assert run_with_bounds_checks(100 * ROUNDS, 0, tmp_path) > 30 * ROUNDS


@pytest.mark.parametrize("name", FORMATS)
def test_whole_logs_are_read_as_by_a_regex(name):
    assert sum(compare(name, seed) for seed in range(ROUNDS // 2)) > 10 * ROUNDS
