"""Where lifetimes come from, and what expiry makes of a log's lines."""

import math

import numpy as np
import pytest
from traces import START

import cellcache
from cellcache.datasets.expiry.items import Source
from cellcache.datasets.expiry.spelling import UNSTORABLE, lifetime_in
from cellcache.datasets.extension import extend_trace
from cellcache.datasets.ingest import ingest
from cellcache.errors import InputError
from cellcache.pipeline.logs import describe
from cellcache.pipeline.params import flattened, load_params

FILLER = [(7200 * n, "/filler", 200, "", "") for n in range(60)]


@pytest.fixture
def log(tmp_path):
    """Writes rows of seconds, URL, status, result and Cache-Control."""

    def write(rows):
        lines = [
            f'{START + time},u,{url},{status},{100 * (status != 304)},{result},"{control}"\n'
            for time, url, status, result, control in sorted([*rows, *FILLER])
        ]
        header = "time,user,url,status,bytes,cache_status,cache_control\n"
        (tmp_path / "log.csv").write_text(header + "".join(lines))
        return tmp_path / "log.csv"

    return write


def lifetimes(path, **overrides):
    catalog = ingest(load_params(None, overrides, path))[0].catalog
    found = zip(catalog.expiry.lifetime.tolist(), catalog.expiry.source.tolist(), strict=True)
    return dict(zip(catalog.ids.to_pylist(), found, strict=True))


def hit_then_stale(url, hit_age=100, stale_age=300, control="", start=0):
    results = ((0, "MISS"), (hit_age, "HIT"), (stale_age, "EXPIRED"))
    return [(start + age, url, 200, result, control) for age, result in results]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("public, max-age=600", 600),
        ("max-age=0, s-maxage=30", 30),
        ("Max-Age=5,%20Private", UNSTORABLE),
        ("no-cache, no-store", UNSTORABLE),
        ("no-cache, max-age=9", 0),
        ('no-cache="Set-Cookie", private="x", max-age=9', 9),
        ("120.000", 120),
        ("2h", 7200),
        ("forever", math.inf),
        *((text, math.nan) for text in ("-", "", "public", "max-age=-1", "nan", "inf", "1e999")),
    ],
)
def test_a_lifetime_is_read_as_a_shared_cache_does(text, seconds):
    assert lifetime_in(text) == pytest.approx(seconds, nan_ok=True)


def test_the_first_source_that_has_a_lifetime_holds(log, tmp_path):
    rows = [(5, "/other/e", 200, "MISS", ""), *hit_then_stale("/d")]
    for url in ("/a", "/b", "/c"):
        rows += hit_then_stale(url, control="max-age=30")
    (tmp_path / "items.csv").write_text("item,ttl,changes_every\n/a,10s,1h\n/b,,\n")
    given = {"expiry": {"rules": {"~^/[ab]$": 20}, "default": "1d"}}
    found = lifetimes(log(rows), **given, catalog={"file": tmp_path / "items.csv"})
    assert [found[url] for url in ("/a", "/b", "/c", "/d", "/other/e")] == [
        (10, Source.CATALOGUE),
        (20, Source.RULES),
        (30, Source.HEADERS),
        (200, Source.RESULTS),
        (86400, Source.DEFAULT),
    ]


def test_the_first_rule_that_fits_a_url_or_its_path_holds(log, caplog):
    urls = [
        "http://a.example/api/x.css",
        "/x/a.css",
        "b.example/news/1",
        "/a.cssx",
        "/(1)+.js",
        "/b.gif",
    ]
    rules = {
        "/api/*": "no-store",
        "*.css": "1h",
        "/news/": 60,
        "/(1)+.js": 5,
        r"\.gif$": 7,
        "png": 1,
    }
    found = lifetimes(log([(1, url, 200, "", "") for url in urls]), expiry={"rules": rules})
    assert [found[url][0] for url in urls] == [UNSTORABLE, 3600, 60, math.inf, 5, 7]
    assert caplog.text.count("No item follows the rule") == 1


@pytest.mark.parametrize(
    "expiry",
    [
        {"default": "soon"},
        {"default": -5},
        {"changes_every": 0},
        {"rules": {"~(": "1h"}},
        {"rules": {"/a": {"lifetime": "1h", "changes": "1d"}}},
    ],
)
def test_a_bad_setting_is_named(expiry):
    with pytest.raises(InputError, match="Parameter expiry"):
        load_params(overrides={"expiry": expiry})


def test_the_rules_are_one_parameter_whatever_their_patterns():
    rules = {"../*": "1h", "/a/*": "1d", "*a/*": 5}
    params = load_params(overrides={"expiry.rules": rules}).model_dump(mode="json")
    assert list(flattened(params)["expiry.rules"].items()) == list(rules.items())


def test_a_folder_lends_only_what_its_items_agree_on(log):
    rows = [(9, f"/{folder}/rare.bin", 200, "MISS", "") for folder in ("news", "api", "mixed")]
    rows += [(0, "/news/old.bin", 200, "MISS", ""), (5000, "/news/old.bin", 200, "HIT", "")]
    rows += [(0, "/kept", 200, "MISS", ""), (50, "/kept", 200, "HIT", "")]
    rows += [(6000, "/kept", 200, "HIT", "")]
    for n in range(4):
        rows += hit_then_stale(f"/news/{n}.bin", 150, 250)
        rows += hit_then_stale(f"/mixed/{n}.bin", 10 ** (n + 1), 2 * 10 ** (n + 1))
        rows += [(60 * step, f"/api/{n}.bin", 200, "MISS", "") for step in range(3)]
    found = lifetimes(log(rows))
    assert found["/news/rare.bin"] == (200, Source.NEIGHBOURS)
    assert found["/api/0.bin"] == (UNSTORABLE, Source.RESULTS)
    assert found["/api/rare.bin"] == (UNSTORABLE, Source.NEIGHBOURS)
    assert found["/news/old.bin"] == found["/mixed/rare.bin"] == (math.inf, Source.DEFAULT)


def test_a_guess_keeps_no_item_out_once_it_is_in_demand(log):
    """Rules bar what is not planned, so its later misses say nothing."""
    rows = [(0, "/kept", 200, "MISS", ""), *((50 * n, "/kept", 200, "HIT", "") for n in (1, 2))]
    for url, misses in (("/guessed", 2), ("/idle", 2), ("/sure", 12)):
        rows += [(60 * n, url, 200, "MISS", "") for n in range(misses)]
    settings = load_params(None, {"expiry.enabled": True}, log(rows))
    trace = ingest(settings)[0]
    later = [
        (10**6 // 2 + n, url, 200, "MISS", "") for n in range(30) for url in ("/guessed", "/sure")
    ]
    for expected in ({"/guessed", "/idle", "/sure"}, {"/idle", "/sure"}):
        refused = trace.catalog.ids.filter(trace.catalog.expiry.lifetime == UNSTORABLE).to_pylist()
        assert set(refused) - {"/filler"} == expected
        trace = extend_trace(trace, [log(later)], settings)[0]


def test_conditional_requests_count_only_with_expiry(log):
    path = log([(1, "/a", 200, "MISS", ""), (2, "/a", 304, "HIT", ""), (3, "/b", 304, "MISS", "")])
    plain, on = (cellcache.inspect(path, overrides={"expiry.enabled": x}) for x in ("auto", True))
    assert plain["requests"] == on["requests"] == len(FILLER) + 1
    assert (plain["dropped"], on["dropped"], on["conditional_requests"]) == ({"status": 2}, {}, 2)
    assert "304" in describe(on) and "304" not in describe(plain)
    assert len(ingest(load_params(None, {}, path))[0]) == len(FILLER) + 1
    trace = ingest(load_params(None, {"expiry.enabled": True}, path))[0]
    assert trace.part[:4].tolist() == [-1, -1, 0, 0]
    assert set(trace.catalog.size) == {100}  # Also of the item that only a 304 shows.


def test_turned_off_it_overrides_every_source(log):
    path = log(hit_then_stale("/a", control="max-age=5"))
    assert cellcache.inspect(path)["lifetimes"][0]["lifetime"] == "5s"
    off = {"expiry": {"enabled": False, "default": "1h"}}
    assert ingest(load_params(None, off, path))[0].catalog.expiry is None


@pytest.mark.parametrize(
    "logformat",
    [
        '$msec $request_uri "$sent_http_cache_control" "$sent_http_vary" "$http_accept_encoding"',
        '%ts %ru "%{Cache-Control}<h" "%{Vary}<h" "%{Accept-Encoding}>h"',
        '%{sec}t %U "%{Cache-Control}o" "%{Vary}o" "%{Accept-Encoding}i"',
    ],
)
def test_each_variant_that_the_log_shows_is_an_item(logformat, tmp_path):
    asked = [("/a", "Accept-Encoding", x) for x in ("gzip, br", "-", "gzip, br", "x%0D%0AHost: y")]
    asked += [("/b", "-", x) for x in ("gzip", "br")] + [("/c", "*", "gzip")]
    lines = [
        f'{START + 7200 * n} {url} "public, max-age=60" "{vary}" "{encoding}"\n'
        for n, (url, vary, encoding) in enumerate(asked * 10)
    ]
    (tmp_path / "log").write_text("".join(lines))
    found = lifetimes(tmp_path / "log", reading={"logformat": logformat})
    assert {item: lifetime for item, (lifetime, _) in found.items()} == {
        "/a#vary:accept-encoding=gzip,%20br": 60,
        "/a": 60,
        "/a#vary:accept-encoding=xHost%20y": 60,
        "/b": 60,
        "/c": UNSTORABLE,
    }
    off = {"reading.logformat": logformat, "expiry.enabled": False}
    assert cellcache.inspect(tmp_path / "log", overrides=off)["items"] == 3


def test_results_by_chance_do_not_turn_expiry_on(log):
    random = np.random.default_rng(0)
    for hit_ratio in (0, 0.3, 0.9, 0.97):
        picks = zip(random.zipf(1.3, 5000) % 200, random.random(5000) < hit_ratio, strict=True)
        rows = [
            (60 * n, f"/{x}", 200, "HIT" if hit else "MISS", "") for n, (x, hit) in enumerate(picks)
        ]
        assert not cellcache.inspect(log(rows))["expiry"], hit_ratio
