import random
from pathlib import Path

import numpy as np
import pytest
from layouts import LAYOUTS, draw

from cellcache.datasets.labels import Labels, texts
from cellcache.datasets.readers.rows import Rows
from cellcache.datasets.settings import ReadingSettings
from cellcache.pipeline.serve.own_fetches import OwnFetches
from cellcache.pipeline.serve.parsing import LineParser, Spelling


def rows_of(users, items):
    return Rows(np.zeros(len(items)), *(Labels.encode(texts(x)) for x in (users, items)))


def has_a_line_for_each_request(layout):
    write, requests = LAYOUTS[layout][0], draw(random.Random(0), 3)
    more, fewer = write(requests), write(requests[:2])
    return isinstance(more, str) and more.count("\n") - fewer.count("\n") == 1


@pytest.mark.parametrize("layout", [*filter(has_a_line_for_each_request, LAYOUTS)])
def test_each_line_format_is_read_a_few_lines_at_a_time(layout):
    write, item, _, reading = (*LAYOUTS[layout], *(False, {})[len(LAYOUTS[layout]) - 2 :])
    chance = random.Random(layout)
    text = write(requests := draw(chance, 60))
    parser, found = LineParser(Path("access.log"), ReadingSettings(**reading), b""), []
    lines = text.encode().splitlines(keepends=True)
    while lines:
        count = chance.choice([1, 2, 20])
        rows, lines = parser.parse(b"".join(lines[:count])), lines[count:]
        found += zip(rows.time, rows.user.tolist(), rows.item.tolist(), strict=True)
    kept = [r for r in requests if (r.method, r.status, r.query) == ("GET", 200, "")]
    assert found == [(r.t, r.ip, item.format(**r.fields)) for r in kept]
    assert not parser.faults


@pytest.mark.parametrize(
    ("known", "template", "logged", "item"),
    [
        ("http://a.org/x", None, "/y", "http://a.org/y"),
        ("http://a.org/x", None, "b.org/y", "http://b.org/y"),
        ("/x", "http://a.org{item}", "http://a.org/y", "/y"),
        ("296", "http://a.org/film/{item}.mp4", "/film/a%20b.mp4", "a b"),
        ("296", "http://a.org/film/{item}.mp4", "/logo.png", "/logo.png"),
    ],
)
def test_a_logged_url_gets_the_runs_name_for_it(known, template, logged, item):
    spelling = Spelling(texts([known]), template)
    assert spelling.items_of(rows_of(["u"], [logged])).item.tolist() == [item]


def test_a_fetch_of_our_own_is_claimed_once_also_after_a_kill(tmp_path):
    own = OwnFetches(tmp_path / "fetches", [], 0)
    own.note("10.0.0.1", "/a")
    checkpoint = own.state()
    own.note("10.0.0.1", "/b")
    resumed = OwnFetches(tmp_path / "fetches", *checkpoint)
    rows = rows_of(["10.0.0.2", *["10.0.0.1"] * 4], ["/a", "/a", "/a", "/b", "/c"])
    assert resumed.claim(rows).tolist() == [False, True, False, True, False]


def test_a_log_in_no_known_format_is_reported(caplog):
    parser = LineParser(Path("access.log"), ReadingSettings(), b"")
    for _ in range(3):
        assert not len(parser.parse(b"some other thing\n" * 80))
    assert len(caplog.records) == 1
    assert "reading.logformat" in caplog.text
    assert parser.faults >= 160


def test_our_name_in_a_url_does_not_pass_for_a_logged_user_agent(tmp_path):
    own = OwnFetches(tmp_path / "fetches", [], 0)
    for item in ("/cellcache-serve", "/a"):
        own.note("10.0.0.1", item)
    assert not own.claim_signed(rows_of(["10.0.0.2", "10.0.0.1"], ["/a", "/cellcache-serve"]))
    assert own.claim_signed(rows_of(["10.0.0.1"], ["/a"]))
