"""`serve` counts each request once, keeps its clock, and says how far behind it is."""

import os
import re
import shutil
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest
from commands import cli
from http_caches import SITE, Origin, reserved_port, serving, wait_for
from served_sites import HISTORY, LINES, added_items, append, items_in, make_run, running
from warming import url, write_caches

import cellcache
from cellcache.datasets.store import load_trace
from cellcache.pipeline.deploy.caches import read_caches
from cellcache.pipeline.deploy.limits import Limits
from cellcache.pipeline.deploy.urls import AllowedUrls
from cellcache.pipeline.params import params_from
from cellcache.pipeline.runs.folder import read_manifest
from cellcache.pipeline.serve import dispatch, following, learning
from cellcache.pipeline.serve.dispatch import Dispatcher, Kind, Order
from cellcache.pipeline.serve.intake import Intake
from cellcache.pipeline.serve.journal import Checkpoint
from cellcache.pipeline.serve.metrics import Metrics
from cellcache.pipeline.serve.own_fetches import OwnFetches

NEW = LINES[HISTORY:]
LOG = Path("access.log")
DAY = 86400


@pytest.fixture(scope="module")
def counting_run(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cellcache.pipeline.runs.writing.write_report", lambda *_: None)
        return make_run(tmp_path_factory.mktemp("counting"), "popular", **{"update.keep": "30d"})


@pytest.fixture
def site(counting_run, tmp_path, quick_learning):
    return shutil.copytree(counting_run, tmp_path / "site")


@pytest.fixture
def origin():
    with serving(Origin()) as server:
        yield server


@pytest.fixture
def caches(origin, tmp_path):
    """The origin stands in for a reverse proxy, as only the fetches that it gets matter here."""
    entry = {"address": f"127.0.0.1:{origin.server_address[1]}", "software": "nginx"}
    return write_caches(tmp_path, cell1=entry)


@pytest.fixture
def serve(site, caches):
    options = {"follow": LOG, "caches": caches, "allow_hosts": SITE, "metrics": "none"}
    return lambda **more: cellcache.serve(site, once=True, **options, **more)


def shifted(lines, seconds):
    return [f"{float(line.split()[0]) + seconds:.3f} {line.partition(' ')[2]}" for line in lines]


def own_lines(origin, beside):
    """Those of serve's fetches so far, in a format that shows no user agent."""
    paths = [path for _, _, path in origin.requests]
    origin.requests.clear()
    date = beside.split()[0]
    return [f"{date} 1 127.0.0.1 TCP_MISS/200 900 GET {url(x)} - HIER_NONE/- -\n" for x in paths]


@pytest.mark.parametrize("ahead", [40 * DAY, 75 * 365 * DAY])
def test_stray_dates_do_not_move_the_clock(ahead, site, serve, caplog):
    strays = shifted(NEW[:3], ahead)
    append(LOG, [*NEW[:50], *strays, *NEW[50:100], strays[0]])
    first = serve()
    append(LOG, NEW[100:150])
    second = serve()
    assert (first["requests"], second["requests"]) == (100, 50)
    assert first["stray_requests"] + second["stray_requests"] == 4
    assert re.search(f"Set aside . requests with a stray date.*{items_in(strays)[0]}", caplog.text)
    assert load_trace(site / "trace").time.tolist() == [
        float(line.split()[0]) for line in LINES[: HISTORY + 150]
    ]


def test_the_first_requests_after_a_pause_wait_for_more_also_over_a_restart(site, serve, caplog):
    later = shifted(NEW[:60], 21 * DAY)
    append(LOG, later[:5])
    assert serve()["requests"] == 0
    assert "sets 5 requests aside" in caplog.text
    append(LOG, later[5:])
    assert serve()["requests"] == 60
    assert added_items(site) == items_in(later)


@pytest.mark.parametrize("state", [None, "elsewhere"])
def test_update_counts_nothing_that_serve_has_seen_or_caused(state, site, serve, origin):
    append(LOG, NEW[:100])
    serve(state=state)
    ours = own_lines(origin, NEW[99])
    assert len(ours) > 10
    # serve reads some of its own lines, and a request that is logged late. It never sees the rest.
    append(LOG, [*ours[:5], *NEW[101:200], NEW[100]])
    serve(state=state)
    append(LOG, [*ours[5:], *own_lines(origin, NEW[199]), *NEW[200:250]])
    assert cellcache.update(LOG, out=site)["added"] == 50
    assert cellcache.update(LOG, out=site)["added"] == 0
    assert sorted(added_items(site)) == sorted(items_in(NEW[:250]))


def test_serve_counts_nothing_that_update_has_taken(site, serve):
    append(LOG, NEW[:100])
    cellcache.update(LOG, out=site)
    append(LOG, NEW[100:150])
    assert serve()["requests"] == 50
    append(LOG, NEW[150:250])
    cellcache.update(LOG, out=site)
    append(LOG, NEW[250:300])
    assert serve()["requests"] == 50
    assert added_items(site) == items_in(NEW[:300])


def test_update_takes_over_what_a_killed_serve_had_followed(site, serve, monkeypatch):
    append(LOG, NEW[:100])
    with monkeypatch.context() as killed:
        killed.setattr(learning, "_fold", lambda *_: {})
        serve()
    append(LOG, NEW[100:150])
    cellcache.update(LOG, out=site)
    assert added_items(site) == items_in(NEW[:150])
    serve()
    assert added_items(site) == items_in(NEW[:150])


def test_an_update_that_is_ahead_of_a_running_serve(site, caches, origin):
    with running(site, follow=LOG, caches=caches, retrain_every="1d") as watched:
        wait_for(lambda: not watched.metrics()["waiting_orders"])
        lines = [*own_lines(origin, NEW[0]), *NEW[:100]]
        append(Path("copy.log"), lines)
        assert cellcache.update("copy.log", out=site)["added"] == 100
        append(LOG, [*lines, *NEW[100:150]])
        watched.reaches("requests_total", 150)
    assert added_items(site) == items_in(NEW[:150])


def test_a_damaged_state_is_named(site, serve, caches):
    append(LOG, NEW[:50])
    serve()
    options = ["--follow", LOG, "--caches", caches, "--allow-host", SITE, "--metrics=none"]
    files = sorted(Path("site.serve").rglob("*.parquet"))
    assert len(files) >= 2
    for path in files:
        whole = path.read_bytes()
        path.write_bytes(whole[:-9])
        done = cli("serve", site, *options, "--once")
        assert done.status == 2 and path.name in done.err
        path.write_bytes(whole)


@pytest.mark.parametrize("shift", [0, 75 * 365 * DAY], ids=["old dates", "dates ahead"])
def test_the_lag_is_the_age_of_the_oldest_unread_line(shift, site, tmp_path, monkeypatch):
    clock = [2e9]
    monkeypatch.setattr(time, "time", lambda: clock[0])
    monkeypatch.setattr(following, "MOST_BYTES_AT_ONCE", 2000)

    def write(lines):
        append(LOG, shifted(lines, shift))
        os.utime(LOG, (clock[0], clock[0]))

    def follow(after):
        clock[0] += after
        intake.read()
        intake.followed()

    LOG.touch()
    trace, params = load_trace(site / "trace"), params_from(read_manifest(site).params, {})
    own = OwnFetches(tmp_path / "fetches", [], 0)
    intake = Intake([str(LOG)], trace, params, None, Checkpoint(name="a"), own, Metrics(), 0)
    with closing(intake), closing(own):
        follow(after=0)
        assert intake.lag() == 0
        write(NEW[:100])
        clock[0] += 3
        assert intake.lag() == 3  # The loop is busy, and has not even looked.
        follow(after=0)
        write(NEW[100:200])
        follow(after=9)
        assert intake.lag() == 12
        for _ in range(6):  # Into the second hundred lines
            follow(after=0)
        assert intake.lag() == 9
        while not intake.is_at_end:
            follow(after=0)
        assert intake.lag() == 0


def test_every_order_is_done_withdrawn_or_dropped_aloud(origin, tmp_path, monkeypatch, caplog):
    def fills(cache, count):
        return [Order(Kind.FILL, cache, url(f"/{n}/100.bin"), 100) for n in range(count)]

    monkeypatch.setattr(dispatch, "_MOST_WAITING", 50)
    counts, own = Metrics(), OwnFetches(tmp_path / "fetches", [], 0)
    with reserved_port() as port, closing(own):
        entries = {
            name: {"address": f"127.0.0.1:{number}", "software": "nginx"}
            for name, number in {"up": origin.server_address[1], "down": port}.items()
        }
        servers = read_caches(write_caches(tmp_path, **entries))
        limits = Limits.of(2, None, None, "20s", 0)
        dispatcher = Dispatcher(servers, AllowedUrls(SITE, None), limits, own, counts, 10**6)
        dispatcher.pause(True)
        dispatcher.send(fills("up", 80), [])
        dispatcher.send(fills("unnamed", 3), [("up", url("/79/100.bin"))])
        dispatcher.pause(False)
        wait_for(dispatcher.is_idle)
        stale = Order(Kind.PREFETCH, "up", url("/late"), 100, logged_at=0)
        unfit = Order(Kind.FILL, "up", "file:///a", 100)
        dispatcher.send(
            [*fills("down", 40), stale, unfit, Order(Kind.PURGE, "up", url("/"), 1)], []
        )
        wait_for(dispatcher.is_idle)
        counts.report_losses()
        dispatcher.pause(True)
        dispatcher.send(fills("up", 55), [])
        dispatcher.close()
    counts.report_losses(is_final=True)
    totals = counts.totals()
    assert totals["orders"] == 80 + 3 + 43 + 55
    assert (totals["done_orders"], totals["withdrawn_orders"]) == (49, 1)
    assert len(origin.requests) == 49
    logged = sum(map(int, re.findall(r"Dropped orders: (\d+)", caplog.text)))
    assert totals["dropped_orders"] == logged == totals["orders"] - 50
    assert "30, because the queue was full" in caplog.text


def test_the_learner_gives_way_to_the_requests_until_it_is_waited_for(tmp_path):
    with closing(learning.Learner(tmp_path, tmp_path)) as learner:
        meanwhile = learner._submit(partial(os.nice, 0)).result()
        learner.hurry()
        assert learner._submit(partial(os.nice, 0)).result() == os.nice(0)
    assert meanwhile == min(os.nice(0) + 10, 19)
