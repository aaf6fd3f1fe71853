"""Each mishap ends with a true account, and a second `warm` finishes the rest."""

import json
import signal
import socket
import subprocess
import sys

import pytest
from http_caches import SITE, nginx, reserved_port, squid, varnish
from warming import apply, statuses, url, write_caches, write_plan

from cellcache.pipeline.deploy.warm import warm


def test_a_dead_cache(origin, tmp_path, journals):
    rows = [
        (cache, url(f"/{cache}/{n}"), "fill") for cache in ("macro", "cell1") for n in range(30)
    ]
    with squid(origin) as cell:
        with reserved_port() as port:
            caches = {"macro": f"127.0.0.1:{port}", "cell1": cell.address}
            first = apply(tmp_path, rows, caches, retries=1)
        assert {(s.cache, s.status) for s in first.steps} == {
            ("macro", "failed"),
            ("cell1", "filled"),
        }
        assert f"30 failed: cannot connect to http://127.0.0.1:{port}" in first.summary()
        assert len(origin.fetches()) == 30 and not first.finished
        with squid(origin, port=port):
            second = apply(tmp_path, rows, caches)
    assert second.counts() == {"filled": 30, "already held": 30}
    assert list(origin.fetches().values()) == [1] * 60
    assert not list(journals.iterdir())


def test_a_cache_that_never_answers_is_given_up(tmp_path):
    with socket.create_server(("127.0.0.1", 0), backlog=200) as mute:
        caches = {"cell1": f"127.0.0.1:{mute.getsockname()[1]}"}
        account = apply(tmp_path, [f"/{n}" for n in range(100)], caches, timeout="0.05s", retries=0)
    assert account.counts() == {"failed": 100}
    assert sum(step.reason.startswith("gave up") for step in account.steps) > 60


@pytest.mark.parametrize("start", [squid, nginx, varnish])
def test_a_slow_origin(start, origin, tmp_path):
    slow = ["/slow/a", "/stalling/a/200000.bin"]
    with start(origin) as cache:
        cache.get("/ready")
        caches = {"cell1": cache.entry()}
        # The second try meets half an item in the cache, which must not pass for the whole.
        first = apply(tmp_path, [*slow, "/a"], caches, timeout="1s", retries=1)
        assert statuses(first) == dict.fromkeys(slow, "failed") | {"/a": "filled"}
        origin.recovered.set()
        second = apply(tmp_path, [*slow, "/a"], caches)
        assert second.complete and statuses(second)["/a"] == "already held"
        before = origin.fetches()
        assert [len(cache.get(path)) for path in slow] == [2000, 200000]
    assert origin.fetches() == before


def test_the_window_ends_a_transfer_that_hangs(origin, tmp_path):
    with squid(origin) as cache:
        options = {"window": "1.5s", "timeout": "1h", "concurrency": 1}
        account = apply(tmp_path, ["/stalling/a", "/b"], {"cell1": cache.address}, **options)
    assert (account.stopped, account.counts()) == ("window", {"to do": 2})


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interruption(interruption, origin, tmp_path):
    plan = write_plan(tmp_path, ["/a", "/b", "/slow/c", "/d"])
    with squid(origin) as cache:
        caches = write_caches(tmp_path, cell1=cache.address)
        # A test runner in the background passes on its deafness to SIGINT.
        program = (
            "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
            "from cellcache.pipeline.cli.main import main; main()"
        )
        options = ["--caches", caches, "--allow-host", SITE, "--concurrency", "1", "--json"]
        command = [sys.executable, "-c", program, "warm", plan, *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            was_stuck = origin.is_stuck.wait(60)
            process.send_signal(interruption)
            output = process.communicate()[0]
        assert was_stuck
        if interruption != signal.SIGKILL:
            first = json.loads(output)
            assert (process.returncode, first["stopped"]) == (130, "interrupted")
            assert [s["status"] for s in first["steps"]] == ["filled", "filled", "to do", "to do"]
        origin.recovered.set()
        second = warm(plan, caches=caches, allow_hosts=SITE, concurrency=1)
        log = cache.access_log.read_text()
    assert second.complete
    assert [origin.fetches()[path] for path in ("/a", "/b", "/d")] == [1, 1, 1]
    # What had not been tried went ahead of what had.
    assert log.index(url("/d")) < log.index(url("/a"), log.index(url("/b")))


def test_a_cache_emptied_between_two_warms_is_filled_again(origin, tmp_path):
    with squid(origin) as cache:
        first = apply(tmp_path, ["/a", "/down/b"], {"cell1": cache.address}, retries=0)
    with squid(origin, port=cache.port):
        second = apply(tmp_path, ["/a", "/down/b"], {"cell1": cache.address}, retries=0)
    assert statuses(first) == statuses(second) == {"/a": "filled", "/down/b": "failed"}


def test_no_place_for_a_journal(origin, tmp_path, caplog):
    (tmp_path / "state").write_text("a file")
    with squid(origin) as cache:
        assert apply(tmp_path, ["/a"], {"cell1": cache.address}).complete
    assert "no journal" in caplog.text
