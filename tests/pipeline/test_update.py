import errno
import itertools
import json
import os
import resource
import shutil
import signal
import sys
from pathlib import Path

import pandas as pd
import pytest
from commands import QUICK, cli, contents
from traces import write_squid_log

import cellcache
from cellcache.pipeline import update
from cellcache.pipeline.runs.publishing import locked

pytestmark = [pytest.mark.usefixtures("plain_report"), pytest.mark.filterwarnings("ignore:.*fork")]
RUN = Path("run")


@pytest.fixture(autouse=True)
def run_and_later_logs(in_an_empty_folder, plain_report):
    parts = {"old": slice(1200), "new": slice(1200, 1600), "overlap": slice(1400, 2000)}
    for name, rows in parts.items():
        write_squid_log(Path(f"{name}.log"), rows)
    cellcache.run("old.log", out=RUN, overrides=QUICK)


def promote(monkeypatch, promoted):
    def refresh(*arguments, real=update.refresh):
        outlook, record = real(*arguments)
        record.choices["promoted"] = promoted
        return outlook, record

    monkeypatch.setattr(update, "refresh", refresh)


def held(plan):
    return set(plan[plan.fraction > 0][["cache", "item"]].itertuples(index=False))


def test_an_update_adds_live_rows_and_plans_from_the_standing_plan():
    standing, before = pd.read_csv("run/next/plan.csv"), contents(RUN)
    figures = json.loads(cli("update", "new.log", "--out", RUN, "--json").out)
    requests, plan = pd.read_parquet("run/trace/requests.parquet"), pd.read_csv("run/next/plan.csv")
    assert figures["added"] == (requests.phase == "live").sum() == 400
    live = requests[requests.phase == "live"]
    hit_ratio = live.item.isin({item for _, item in held(standing)}).mean()
    assert figures["standing_plan_hit_ratio"] == pytest.approx(hit_ratio)
    assert held(plan[plan.action == "fill"]) == held(plan) - held(standing)
    assert held(plan[plan.action == "evict"].assign(fraction=1)) == held(standing) - held(plan)
    for name in ("metrics.json", "network.json", "plans/popular.parquet"):
        assert contents(RUN)[name] == before[name]


def test_repeated_and_overlapping_logs_count_once():
    cellcache.update("new.log", out=RUN)
    once = contents(RUN)
    assert cellcache.update("new.log", out=RUN)["added"] == 0
    assert contents(RUN) == once
    assert cellcache.update("overlap.log", out=RUN)["added"] == 400


def test_a_moved_run_updates_alike_without_its_logs():
    shutil.copytree(RUN, "moved", ignore=shutil.ignore_patterns(".*"))
    cellcache.update("new.log", out=RUN)
    Path("old.log").unlink()
    cellcache.update("new.log", out="moved")
    assert contents(Path("moved")) == contents(RUN)


def test_a_reactive_policy_can_be_updated():
    cellcache.run("old.log", out=RUN, overrides=QUICK | {"strategies": ["lru"]})
    assert cellcache.update("new.log", out=RUN)["added"] == 400


def test_only_a_promoted_model_becomes_champion_and_rollback_restores_the_last(monkeypatch):
    first = contents(RUN / "model")
    assert "no earlier model" in cli("rollback", "--out", RUN).err
    promote(monkeypatch, True)
    assert cellcache.update("new.log", out=RUN)["champion"] == 2
    promote(monkeypatch, False)
    assert cellcache.update("overlap.log", out=RUN)["champion"] == 2
    second = contents(RUN / "model")
    assert cellcache.rollback(out=RUN)["champion"] == 1
    assert contents(RUN / "model") == first
    assert len(pd.read_parquet("run/trace/requests.parquet")) == 2000
    assert cellcache.rollback(out=RUN, to=2)["champion"] == 2
    assert contents(RUN / "model") == second


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.log", "--out", RUN], "missing.log"),
        (["new.log", "--out", "elsewhere"], "holds no run"),
        (["new.log", "--out", RUN, "--set", "network.cells=9"], "stays as the run set it"),
    ],
)
def test_a_bad_update_changes_nothing(arguments, message):
    before = contents(Path())
    done = cli("update", *arguments)
    assert done.status == 2
    assert message in done.err
    assert contents(Path()) == before


def test_a_second_update_at_once_is_refused():
    with locked(RUN):
        assert "Another cellcache command" in cli("update", "new.log", "--out", RUN).err


def test_a_newer_format_is_refused():
    manifest = json.loads((RUN / "run.json").read_text())
    (RUN / "run.json").write_text(json.dumps(manifest | {"format_version": 99}))
    assert "Upgrade cellcache" in cli("update", "new.log", "--out", RUN).err


def in_a_child(prepare, action):
    """The exit status of `action` in a copy of this process; an OSError gives its number."""
    child = os.fork()
    if child == 0:
        try:
            prepare()
            action()
            os._exit(0)
        except OSError as error:
            os._exit(error.errno or errno.EIO)
        finally:
            os._exit(255)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def die_at(step):
    """Be killed at the `step`-th change to the disk."""
    changes = itertools.count()

    def hook(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        changing = writes or event in {"os.mkdir", "os.rename", "os.link", "os.remove", "os.rmdir"}
        if changing and next(changes) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


ACTIONS = {
    "update": lambda out: cellcache.update("new.log", out=out),
    "run": lambda out: cellcache.run("overlap.log", out=out, overrides=QUICK),
}


def before_and_after(action):
    shutil.copytree(RUN, "undisturbed")
    action(Path("undisturbed"))
    return contents(RUN), contents(Path("undisturbed"))


@pytest.mark.parametrize("command", ACTIONS)
def test_a_kill_at_any_point_leaves_a_whole_state_and_a_retry_gives_the_same(command):
    action, seen = ACTIONS[command], []
    before, after = before_and_after(action)
    for step in itertools.count(1, 23 if command == "run" else 11):
        out = shutil.copytree(RUN, Path(f"killed{step}"))
        if in_a_child(lambda step=step: die_at(step), lambda out=out: action(out)) == 0:
            break
        assert contents(out) in (before, after)
        seen.append(contents(out) == after)
        if len(seen) % 3 == 0:
            action(out)
            assert contents(out) == after
    assert len(seen) >= 8
    assert set(seen) == {False, True}


@pytest.mark.parametrize("command", ACTIONS)
def test_a_full_disk_leaves_the_earlier_state(command):
    before, after = before_and_after(ACTIONS[command])
    for room in (0, 600, 3000, 6000):

        def limit(room=room):
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

        assert in_a_child(limit, lambda: ACTIONS[command](RUN)) == errno.EFBIG
        assert contents(RUN) == before
    ACTIONS[command](RUN)
    assert contents(RUN) == after
