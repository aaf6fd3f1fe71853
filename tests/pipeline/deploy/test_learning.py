"""What `warm` and `serve` learn of an item goes back into the run."""

from contextlib import closing

import pandas as pd
import pytest
from expiring_logs import nginx_lines, overrides, small_site, write_log
from http_caches import SITE, nginx, wait_for
from traces import START
from warming import apply, url, write_caches

import cellcache
from cellcache.datasets.store import load_trace
from cellcache.pipeline.deploy.caches import read_caches
from cellcache.pipeline.deploy.limits import Limits
from cellcache.pipeline.deploy.urls import AllowedUrls
from cellcache.pipeline.runs.learned import note_lifetimes, noted_lifetimes
from cellcache.pipeline.serve.dispatch import Dispatcher, Kind, Order
from cellcache.pipeline.serve.metrics import Metrics
from cellcache.pipeline.serve.own_fetches import OwnFetches

SECRET = url("/secret/100.bin")
GIVEN = {
    "strategies": ["proactive:decayed"],
    "deploy": "proactive:decayed",
    "network": {"cells": 1, "cell_cache": "1MB", "macro_cache": 0},
    "update.every": "1h",
    "tracking.enabled": False,
}
pytestmark = pytest.mark.usefixtures("plain_report")


def plain_log(path, rows):
    """It has no results, so nothing in it says that the first of its items cannot be stored."""
    items = [SECRET, url("/a/100.bin"), url("/b/100.bin")]
    lines = (f"{START + 300 * row},u{row % 7},{items[row % 3]},200,100,,,\n" for row in rows)
    return write_log(path, lines)


def planned(run):
    return set(pd.read_csv(run / "next/plan.csv").query("fraction > 0")["item"])


@pytest.fixture
def run(tmp_path):
    log = plain_log(tmp_path / "first.csv", range(300))
    cellcache.run(log, out=tmp_path / "run", overrides=GIVEN, workers=1)
    assert SECRET in planned(tmp_path / "run")
    return tmp_path / "run"


def test_what_warm_could_not_store_leaves_the_next_plan(run, origin, tmp_path):
    with nginx(origin) as cache:
        cellcache.warm(run, caches=write_caches(tmp_path, cell1=cache.entry()), allow_hosts=SITE)
    for rows in (range(300, 330), range(330, 360)):
        cellcache.update(plain_log(tmp_path / "later.csv", rows), out=run)
        assert planned(run) == {url("/a/100.bin"), url("/b/100.bin")}
    assert load_trace(run / "trace").catalog.expiry.lifetime.tolist() == [-1, *[315360000] * 2]
    assert noted_lifetimes(run) == {}
    assert cellcache.rollback(out=run, to=1)["champion"] == 1
    assert SECRET not in planned(run)


def test_serve_stops_fetching_what_cannot_be_stored(origin, tmp_path):
    with nginx(origin) as cache:
        servers = read_caches(write_caches(tmp_path, cell1=cache.entry()))
        limits, own = Limits.of(2, None, None, "5s", 0), OwnFetches(tmp_path / "fetches", [], 0)
        with closing(
            Dispatcher(servers, AllowedUrls(SITE), limits, own, Metrics(), 10**6)
        ) as sender:
            for _ in range(5):
                sender.send([Order(Kind.FILL, "cell1", x, 100) for x in (SECRET, url("/a"))], [])
                wait_for(sender.is_idle)
            assert sender.take_learned() == {SECRET: -1, url("/a"): 315360000}
    assert origin.fetches() == {"/secret/100.bin": 2, "/a": 1}


def test_a_damaged_note_is_passed_over(run):
    (run / ".cellcache-lifetimes").write_text('["a", 5]\n[1, 2]\n["b", "x"]\n["c", NaN]\n["d", 1')
    note_lifetimes(run, {"e": 7})
    assert noted_lifetimes(run) == {"a": 5, "e": 7}


def test_warm_asks_for_the_variant_that_is_planned(origin, tmp_path):
    variant = url("/varied/a") + "#vary:accept-encoding=gzip,%20br&host=other"
    with nginx(origin) as cache:
        account = apply(tmp_path, [("cell1", variant, "fill")], {"cell1": cache.entry()})
        cache.get("/varied/a", Accept_Encoding="gzip, br")
    assert account.counts() == {"filled": 1}
    assert origin.requests == [("GET", SITE, "/varied/a")]


def test_serve_promises_what_the_replay_does(tmp_path):
    lines = nginx_lines(*small_site(videos=0))[0]
    given = overrides(strategies=["proactive:decayed"], deploy="proactive:decayed")
    log = write_log(tmp_path / "first.csv", lines[:3000])
    replayed = cellcache.run(log, out=tmp_path / "run", overrides=given, workers=1)
    later = write_log(tmp_path / "later.csv", lines[3000:])
    counts = cellcache.serve(
        tmp_path / "run", follow=later, dry_run=True, once=True, metrics="none"
    )
    assert (counts["requests"], counts["errors"]) == (len(lines) - 3000, 0)
    hit_ratio = replayed["proactive:decayed"]["hit_ratio"]
    assert counts["promised_hits"] / counts["requests"] == pytest.approx(hit_ratio, abs=0.05)
    assert counts["stock_hits"] == pytest.approx(counts["logged_hits"], rel=0.05)
