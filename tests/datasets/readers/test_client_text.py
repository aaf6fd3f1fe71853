"""Nothing that a client can make a real server log spoils a line, or makes an update fail."""

import re
import time
from pathlib import Path

import pytest
from commands import QUICK
from hostile_clients import CLIENT, awkward_texts, logs_of
from http_caches import Origin, serving
from traces import START, draw_requests, squid_lines

import cellcache
from cellcache.datasets.readers.files import File
from cellcache.datasets.readers.requests import read_lines
from cellcache.datasets.settings import ReadingSettings

# No reader can tell these from a comment, and from a format's own bars around an empty field.
AMBIGUOUS = {"vhost": ("host", b"#"), "own_bars": ("User-Agent", b"|")}


@pytest.fixture(scope="module", params=["nginx", "apache", "squid", "varnish"])
def logged(request):
    started = int(time.time())
    with serving(Origin()) as origin:
        return started, *logs_of(request.param, origin, awkward_texts(seed=0, mixtures=30))


def test_every_answered_request_is_read(logged, read):
    started, asked, logs = logged
    answered = {number for number, (_, _, status) in enumerate(asked) if status in (200, 206)}
    assert len(answered) > len(asked) / 2
    for name, (log, logformat) in logs.items():
        found = read(log, name, logformat=logformat, max_malformed="0%", skip_urls=[])
        assert set(found.dropped) <= {"method", "status"}, name
        assert set(found.rows.user.tolist()) == {CLIENT}, name
        assert started <= found.rows.time.min() <= found.rows.time.max() <= time.time(), name
        numbers = {int(re.search(r"/(\d+)/", item)[1]) for item in found.rows.item.tolist()}
        assert numbers <= answered, name
        place, mark = AMBIGUOUS.get(name, (None, b""))
        lost = [asked[number][:2] for number in answered - numbers]
        assert [x for x in lost if not (x[0] == place and mark in x[1])] == [], name


def test_a_few_such_lines_do_not_pass_for_another_format(logged):
    """A format is told from a log's first lines, and `serve` reads only a few at a time."""
    for name, (log, logformat) in logged[2].items():
        lines, reading = log.splitlines(True), ReadingSettings(logformat=logformat)
        formats = set()
        for at in range(0, len(lines), 25):
            tally = read_lines(b"".join(lines[at : at + 25]), File(Path(name)), reading).tally
            assert (tally.malformed, tally.wrappers) == ([], {}), (name, at)
            formats.add(tally.format)
        assert len(formats) == 1, name


def test_an_update_takes_the_stock_log(logged, write, tmp_path):
    started, asked, logs = logged
    history = draw_requests(500, days=5, web=True)
    history["time"] += started - START - 6 * 86400
    cellcache.run(write("".join(squid_lines(history))), out=tmp_path / "run", overrides=QUICK)
    log, _ = logs.get("access") or logs["combined"]
    figures = cellcache.update(write(log, "night"), out=tmp_path / "run")
    assert figures["added"] >= sum(status == 200 for _, _, status in asked)


@pytest.mark.parametrize(
    ("name", "agent"),
    [
        ("a [b", "-"),
        ("[a] b c d", "-"),
        ("-", "|200|1700000000|5|a|10.0.0.9|b|/forged|"),
        ("-", "a,time,item,b"),
    ],
)
def test_a_log_in_which_every_client_is_awkward(name, agent, read):
    line = f'10.0.0.1 - {name} [13/Mar/2024:20:15:00 +0000] "GET /a HTTP/1.1" 200 7 "-" "{agent}"\n'
    rows = read(line * 3).rows
    assert (rows.user.tolist(), rows.item.tolist()) == (["10.0.0.1"] * 3, ["/a"] * 3)


def test_a_cdns_client_cannot_spell_a_line_of_the_common_format(read):
    line = "HIT|200|1700000000000|5|1|10.0.0.1|-|http://a/b|DE|{}|c|DE\n"
    agent = 'a - - [13/Mar/2024:20:15:00 +0000] "GET /forged HTTP/1.1" 200 7 '
    assert read(line.format("b") * 2 + line.format(agent)).rows.item.tolist() == ["http://a/b"] * 3
