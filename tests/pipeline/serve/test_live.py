"""`serve` beside real caches."""

import errno
import os
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
from http_caches import OTHER_SITE, SITE, Origin, nginx, serving, squid, varnish, wait_for
from served_sites import (
    HISTORY,
    LINES,
    Watched,
    added_items,
    append,
    items_in,
    make_run,
    path_of,
    running,
)
from warming import url, write_caches

import cellcache
from cellcache.pipeline.deploy.caches import read_caches
from cellcache.pipeline.deploy.limits import Limits
from cellcache.pipeline.deploy.urls import AllowedUrls
from cellcache.pipeline.runs.folder import read_manifest
from cellcache.pipeline.serve.dispatch import Dispatcher, Kind, Order
from cellcache.pipeline.serve.metrics import Metrics
from cellcache.pipeline.serve.own_fetches import OwnFetches

NEW = LINES[HISTORY:]


@pytest.fixture
def origin():
    with serving(Origin()) as server:
        yield server


@contextmanager
def logging_varnish(origin):
    with varnish(origin) as cache:
        command = ["varnishncsa", "-n", cache.folder / "work", "-w", cache.access_log]
        with subprocess.Popen(command) as logger:
            try:
                wait_for(lambda: cache.get("/missing/") and cache.access_log.exists())
                wait_for(lambda: cache.get("/missing/") and cache.access_log.stat().st_size)
                yield cache
            finally:
                logger.terminate()


CACHES = {"squid": squid, "nginx": lambda x: nginx(x, purge=True), "varnish": logging_varnish}


def settle(watched, requests):
    watched.reaches("requests_total", requests)
    wait_for(lambda: not watched.metrics()["waiting_orders"])


@pytest.mark.parametrize("software", CACHES)
def test_the_next_page_is_there_before_it_is_asked_for(software, site, origin, tmp_path):
    paths, early = [path_of(page) for page in range(100, 145)], 0
    with CACHES[software](origin) as cache:
        caches = write_caches(tmp_path, cell1=cache.entry(purge=True))
        with running(site, follow=cache.access_log, caches=caches) as watched:
            settle(watched, 0)
            loaded = set(origin.fetches())
            for number, path in enumerate(paths, 1):
                before = origin.fetches()[path]
                cache.get(path, f"127.0.0.{2 + number // 6}")
                early += path not in loaded and origin.fetches()[path] == before
                settle(watched, number)
                time.sleep(0.05)  # The lead.
    assert len(loaded) > 10
    counts = watched.counts
    assert early >= 5
    assert early + len(loaded & set(paths)) >= counts["promised_hits"]
    assert (counts["requests"], counts["errors"]) == (len(paths), 0)
    assert counts["prefetches"] >= counts["prefetches_used"] >= early
    assert counts["purges"] > 0
    assert added_items(site) == [url(path) for path in paths]


def test_rules_are_put_in_force_at_each_plan(quick_learning, origin, tmp_path):
    site = make_run(tmp_path, "steered")
    append(log := tmp_path / "access.log", NEW[:400])
    with nginx(origin, purge=True) as cache:
        caches = write_caches(tmp_path, cell1=cache.ruled_entry(purge=True))
        counts = cellcache.serve(
            site, follow=log, caches=caches, allow_hosts=SITE, once=True, metrics="none"
        )
        rules = (cache.folder / "cell1.conf").read_text()
    assert (counts["plans"], counts["errors"]) == (2, 0)
    assert "cellcache" in rules
    assert added_items(site) == items_in(NEW[:400])


def test_a_restarted_cache_is_filled_again(site, origin, tmp_path):
    log = tmp_path / "access.log"
    with squid(origin) as cache:
        caches = write_caches(tmp_path, cell1=cache.entry(purge=True))
        with running(site, follow=log, caches=caches) as watched:
            settle(watched, 0)
            loaded = list(origin.fetches())
            cache.stop()
            with squid(origin, port=cache.port) as restarted:
                log.symlink_to(restarted.access_log)
                for path in loaded[:16]:
                    restarted.get(path, "127.0.0.2")
                watched.reaches("refills_total", 1)
                settle(watched, 16)
    assert sum(origin.fetches()[path] == 2 for path in loaded[16:]) > len(loaded[16:]) / 2


def test_no_order_reaches_another_host_or_goes_past_the_budget(origin, tmp_path):
    counts, own = Metrics(), OwnFetches(tmp_path / "fetches", [], 0)

    def fetch(*items):
        dispatcher.send([Order(Kind.FILL, "cell1", item, 1000) for item in items], [])
        wait_for(dispatcher.is_idle)
        return len(origin.requests)

    with squid(origin) as cache:
        servers = read_caches(write_caches(tmp_path, cell1=cache.entry()))
        limits = Limits.of(4, None, None, "20s", 0)
        dispatcher = Dispatcher(servers, AllowedUrls(SITE, None), limits, own, counts, 6000)
        with closing(dispatcher):
            assert fetch(f"http://{OTHER_SITE}/a", "file:///a") == 0
            assert fetch(url("/larger-than-logged/9000000.bin")) == 1
            assert fetch(*(url(f"/counted/{n}/1000.bin") for n in range(20))) == 7
            dispatcher.earn(2500)
            assert fetch(*(url(f"/more/{n}/1000.bin") for n in range(20))) == 9
    assert origin.most_active <= 4
    assert (counts.totals()["fetched_bytes"], counts.totals()["over_budget"]) == (8000, 32)


def test_old_lines_bring_no_prefetches_and_it_says_so(site, origin, tmp_path, caplog):
    append(log := tmp_path / "access.log", NEW[:200])
    os.utime(log, (time.time() - 60,) * 2)
    with squid(origin) as cache:
        caches = write_caches(tmp_path, cell1=cache.entry(purge=True))
        counts = cellcache.serve(
            site, follow=log, caches=caches, allow_hosts=SITE, once=True, metrics="none"
        )
    assert counts["prefetches"] == 0 < counts["prefetches_stale"]
    assert "stale" in caplog.text


def test_a_full_disk_and_a_dead_cache_lose_no_request(site, origin, tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    log = tmp_path / "access.log"
    with squid(origin) as cache:
        caches = write_caches(tmp_path, cell1=cache.entry(purge=True))
        with running(site, follow=log, caches=caches, retrain_every="1s") as watched:
            cache.stop()
            with monkeypatch.context() as full:
                full.setattr(os, "fsync", fail)
                append(log, NEW[:400])
                watched.reaches("errors_total_disk", 1)
                wait_for(
                    lambda: any(watched.metrics()[f"errors_total_{x}"] for x in ("fetch", "purge"))
                )
            append(log, NEW[400:700])
            watched.reaches("requests_total", 700)
    assert added_items(site) == items_in(NEW[:700])


def test_after_a_kill_and_rotations_each_request_counts_once(site, origin, tmp_path):
    log, watched = tmp_path / "access.log", Watched()

    @contextmanager
    def started():
        options = ["--caches", caches, "--allow-host", SITE, "--metrics", str(watched.port)]
        command = [
            Path(sys.executable).with_name("cellcache"),
            "serve",
            site,
            "--follow",
            log,
            *options,
        ]
        with subprocess.Popen(command) as process:
            watched.has_ended = lambda: process.poll() is not None
            try:
                yield process
            finally:
                process.kill()

    with squid(origin) as cache:
        caches = write_caches(tmp_path, cell1=cache.entry(purge=True))
        append(log, LINES[HISTORY - 100 : HISTORY + 100])
        with started():
            watched.reaches("requests_total", 100)
            append(log, [*NEW[100:200], NEW[200][:30]])
            watched.reaches("requests_total", 200)
        append(log, [NEW[200][30:], *NEW[201:250]])
        log.rename(tmp_path / "access.log.1")
        append(log, NEW[250:300])
        with started() as process:
            watched.reaches("requests_total", 100)
            process.send_signal(signal.SIGTERM)
            assert process.wait(120) == 0
        assert read_manifest(site).version == 2
        append(log, NEW[300:350])
        cellcache.serve(
            site, follow=log, caches=caches, allow_hosts=SITE, once=True, metrics="none"
        )
    assert added_items(site) == items_in(NEW[:350])
