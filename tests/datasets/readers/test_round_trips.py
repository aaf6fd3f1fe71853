"""Seeded requests, written in each format and variation, are read back as they were."""

import bz2
import csv
import gzip
import io
import json
import lzma
import random
import time
import zipfile
from datetime import UTC, datetime, timedelta, timezone

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cellcache.datasets.readers import files

IDS = ["007", "7", "NA", "null", "1e3", "André", "Zoë", 'say "hi"', "a,b;c", "=1+1", "x y", "#1"]


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner/data", data)
    return buffer.getvalue()


def gzipped_in_two(data):
    return gzip.compress(data[:100]) + gzip.compress(data[100:])


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


PACKERS = [bytes, gzip.compress, gzipped_in_two, bz2.compress, lzma.compress, zstd, zipped]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.fixture
def chance(request, monkeypatch):
    """A seeded generator, on a machine with an odd time zone and with blocks that end anywhere."""
    chance = random.Random(request.node.name)
    monkeypatch.setattr(files, "BLOCK_BYTES", chance.choice([509, 1201, 1 << 20]))
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "XXX-5:45")
        time.tzset()
        yield chance
    time.tzset()


def saved(lines, chance):
    for _ in range(chance.randrange(3)):
        lines.insert(chance.randrange(len(lines)), chance.choice(["", "  "]))
    end = chance.choice(["\n", "\r\n", "\r"])
    text = end.join(lines) + chance.choice(["", end, end * 3])
    return chance.choice(PACKERS)(text.encode(chance.choice(ENCODINGS)))


def moments(chance):
    """Whole seconds, among them a day past the 12th."""
    return sorted([1710360900, *chance.sample(range(1_700_000_000, 1_720_000_000), 79)])


def local(seconds, minutes=0):
    return datetime.fromtimestamp(seconds, timezone(timedelta(minutes=minutes)))


TIME_STYLES = [
    str,
    lambda t: f"{t}.0",
    lambda t: f"{t}000",
    lambda t: f"{t}000000000",
    lambda t: local(t, 330).isoformat(),
    lambda t: f"{local(t, -480):%Y-%m-%d %H:%M:%S %z}",
    lambda t: f"{local(t):%Y-%m-%dT%H:%M:%S.%fZ}",
    lambda t: f"{local(t):%Y-%m-%d %H:%M:%S}",
    lambda t: f"{local(t):%Y/%m/%d %H:%M:%S} UTC",
    lambda t: f"{local(t):%d.%m.%Y %H:%M:%S}",
    lambda t: f"{local(t):%d/%m/%Y %H:%M:%S}",
    lambda t: f"{local(t):%m/%d/%y %I:%M:%S %p}",
    lambda t: f"{local(t):%a, %d %b %Y %H:%M:%S} GMT",
    lambda t: f"{local(t):%B %d, %Y %H:%M:%S}",
    lambda t: local(t).ctime(),
    lambda t: f"{local(t):%Y%m%d%H%M%S}",
]
HEADERS = [
    ["timestamp", "userId", "movieId", "rating", "size", "cell"],
    ["TIME ", "User ID", "Item", "Stars", "Size (bytes)", "Cell Name"],
    ["date_time", "client", "content_id", "score", "bytes", "base_station"],
]


def table_rows(chance):
    return [
        (
            t,
            *chance.choices(IDS, k=2),
            chance.randrange(11) / 2,
            chance.randrange(10**9),
            chance.choice("ab"),
        )
        for t in moments(chance)
    ]


def assert_table(found, rows):
    got = found.rows
    columns = (
        got.time,
        got.user.tolist(),
        got.item.tolist(),
        got.rating,
        got.size,
        got.cell.tolist(),
    )
    assert list(zip(*columns, strict=True)) == rows
    assert not found.dropped


@pytest.mark.parametrize("case", range(4 * len(TIME_STYLES)))
def test_delimited(case, chance, read):
    rows, separator = table_rows(chance), chance.choice(",;\t|")
    mark, order = chance.choice(".,"), chance.sample(range(7), 7)
    quoting = chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    trailing = chance.choice(["", "", separator])

    def line(cells):
        buffer = io.StringIO()
        csv.writer(buffer, delimiter=separator, quoting=quoting).writerow(
            [cells[at] for at in order]
        )
        return buffer.getvalue().removesuffix("\r\n") + trailing

    style, notes = TIME_STYLES[case % len(TIME_STYLES)], ["", "plain", "two\nlines"]
    body = [
        line(
            [style(t), user, item, str(rating).replace(".", mark), size, cell, chance.choice(notes)]
        )
        for t, user, item, rating, size, cell in chance.sample(rows, len(rows))
    ]
    title = chance.choice([[], ["Viewing log, by item", ""], [f"sep={separator}"]])
    header = line([*chance.choice(HEADERS), "note"])
    assert_table(read(saved([*title, header, *body, separator * 6], chance)), rows)


@pytest.mark.parametrize("case", range(8))
def test_json_lines(case, chance, read):
    rows, header, style = (
        table_rows(chance),
        chance.choice(HEADERS),
        chance.choice([int, *TIME_STYLES]),
    )
    objects = [list(zip(header, (style(t), *rest), strict=True)) for t, *rest in rows]
    lines = [json.dumps(dict(chance.sample(x, 6)), ensure_ascii=case % 2) for x in objects]
    assert_table(read(saved(lines, chance)), rows)


@pytest.mark.parametrize(
    "kind",
    [pa.int64(), pa.float64(), pa.timestamp("ms"), pa.timestamp("ns", "Asia/Tokyo")],
    ids=str,
)
def test_parquet(kind, chance, read):
    rows = table_rows(chance)
    time, user, *rest = map(pa.array, zip(*rows, strict=True))
    time = time.cast(pa.timestamp("s")) if pa.types.is_timestamp(kind) else time
    buffer = io.BytesIO()
    pq.write_table(pa.table([time.cast(kind), user.dictionary_encode(), *rest], HEADERS[0]), buffer)
    assert_table(read(chance.choice(PACKERS)(buffer.getvalue())), rows)


def clf(t, minutes):
    return f"{local(t, minutes):%d/%b/%Y:%H:%M:%S %z}"


LOG_STYLES = {
    "native": (None, "{t}.000 {pad}7 {c} TCP_MISS/200 {n} GET {u} - HIER_DIRECT/2001:db8::1 a/b"),
    "nine fields": (None, "{t}.000 7 {c} TCP_HIT/206 {n} GET {u} - NONE/-"),
    "trailing": (None, "{t}.000 7 {c} TCP_HIT/203 {n} GET {u} bo NONE/- a/b [Host: x y] [z]"),
    "common": (None, '{c} - bo [{clf}] "GET {u} HTTP/1.0" 200 {n}'),
    "no version": (None, '{c} - - [{clf}] "GET {u}" 200 {n} TCP_HIT:NONE'),
    "combined": (None, '{c} - - [{clf}] "GET {u} HTTP/2.0" 200 {n} "http://r/?q" "A \\"b\\" c"'),
    "custom": ("%ts.%tu %>a:%>p %ru %<st", "{t}.0 {c}:4711 {u} {n}"),
    "custom bars": (
        'logformat mine %{%F %T}tg|%-20>a|"%{User-Agent}>h"|%03>Hs|%rm|%http::<st|%ru',
        '{utc:%Y-%m-%d %H:%M:%S}|{c:20}|"a|b \\" c"|200|GET|{n}|{u}',
    ),
    "custom bare date": ("%tl %6tr %>a %rm %ru %<st", "{clf} {pad}7 {c} GET {u} {n}"),
}
PREFIXES = [
    "",
    "Nov  4 22:13:20 proxy1 (squid-1): ",
    "2023-11-14T22:13:20.123+01:00 web nginx[12]: ",
    "<134>1 2023-11-14T22:13:20Z host squid 12 - - ",
]


@pytest.mark.parametrize("prefix", range(len(PREFIXES)))
@pytest.mark.parametrize("style", LOG_STYLES)
def test_logs(style, prefix, chance, read):
    clients = ["10.0.0.1", "2001:db8::7", "host.example"]
    urls = [f"http://a.example/{'é' * (n % 2)}{'x' * n}" for n in range(0, 90, 5)]
    rows = [
        (t, chance.choice(clients), chance.choice(urls), chance.randrange(10**10))
        for t in moments(chance)
    ]
    logformat, template = LOG_STYLES[style]
    lines = [
        PREFIXES[prefix]
        + template.format(
            t=t, c=c, u=u, n=n, pad=" " * (n % 6), utc=datetime.fromtimestamp(t, UTC),
            clf=clf(t, chance.choice([0, -300, 345])),
        )
        for t, c, u, n in chance.sample(rows, len(rows))
    ]  # fmt: skip
    found = read(saved(lines, chance), logformat=logformat, timezone="Asia/Tokyo")
    got = found.rows
    assert list(zip(got.time, got.user.tolist(), got.item.tolist(), got.size, strict=True)) == rows
    assert not found.dropped
