"""`warm` and `rules` give status 0 only if they did their job."""

import json
import socket

import pytest
from commands import cli
from http_caches import SITE, reserved_port
from warming import url, write_caches, write_plan

LISTED = [("cell1", url(f"/{n}"), "admit") for n in range(3)]
LOADED = {"rules": "rules", "reload": "true"}


@pytest.fixture(autouse=True)
def no_wait_for_reloads(monkeypatch):
    monkeypatch.setattr("cellcache.pipeline.deploy.rules.reloading._LOADING_SECONDS", 0)


@pytest.fixture
def listening():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server.getsockname()[1]


def warm(folder, rows, port, *options, **entry):
    caches = write_caches(folder, cell1={"address": f"127.0.0.1:{port}", **entry})
    given = ["--caches", caches, "--allow-host", SITE, "--retries", 0, "--json", *options]
    done = cli("warm", write_plan(folder, rows), *given)
    return done.status, json.loads(done.out)["counts"], done.err


@pytest.mark.parametrize(
    ("rows", "entry", "counts"),
    [
        (LISTED, {}, {"failed": 3}),
        (LISTED, LOADED, {"failed": 3}),
        ([], LOADED, {}),
        ([("cell1", url("/a"), "evict")], {"purge": False}, {"not purged": 1}),
    ],
)
def test_a_cache_that_was_never_reached_is_a_failure(rows, entry, counts, tmp_path):
    with reserved_port() as port:
        status, found, said = warm(tmp_path, rows, port, **entry)
    assert (status, found) == (1, counts)
    assert "cell1: cannot connect" in said


def test_items_are_listed_once_the_rules_are_loaded(listening, tmp_path):
    assert warm(tmp_path, LISTED, listening, **LOADED)[:2] == (0, {"listed": 3})


@pytest.mark.parametrize(
    ("entry", "cause"), [({}, "no rules were installed"), ({"rules": "rules"}, "not loaded")]
)
def test_rules_that_were_not_installed_are_a_failure(entry, cause, listening, tmp_path):
    caches = write_caches(tmp_path, cell1=f"127.0.0.1:{listening}")
    plan = write_plan(tmp_path, LISTED)
    assert cli("rules", plan, "--caches", caches, "--allow-host", SITE, "--out", "any").status == 0
    status, counts, said = warm(tmp_path, LISTED, listening, **entry)
    assert (status, counts) == (3, {"unconfirmed": 3})
    assert cause in said


def test_a_closed_window_installs_nothing_and_says_so(listening, tmp_path):
    status, counts, _ = warm(tmp_path, LISTED, listening, "--window", "0.000001s", **LOADED)
    assert (status, counts) == (1, {"to do": 3})
    assert not (tmp_path / "rules").exists()


@pytest.mark.parametrize(
    ("name", "item", "cause"),
    [("cell1", "/a-bare-path", "--url-template"), ("cel1", url("/a"), "no such cache")],
)
def test_rules_that_can_list_nothing_are_a_failure(name, item, cause, tmp_path):
    plan = write_plan(tmp_path, [("cell1", item, "admit")])
    caches = write_caches(tmp_path, **{name: "127.0.0.1:9"})
    done = cli("rules", plan, "--caches", caches, "--allow-host", SITE, "--out", "rules")
    assert done.status == 3
    assert cause in done.err.splitlines()[-1]
