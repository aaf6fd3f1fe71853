"""A damaged or missing file of a run is named, with a remedy that works."""

import json
import os
import shutil
import time
import zipfile
from pathlib import Path

import pytest
from commands import QUICK, cli, contents
from traces import write_squid_log

import cellcache
from cellcache.pipeline.runs.folder import files_in, read_manifest

pytestmark = pytest.mark.usefixtures("plain_report")
RUN = Path("run")
STORED = Path(__file__).parents[2] / "stored"
NO_TRACKING = ("--set", "tracking.enabled=false")
UPDATE = ("update", "later.log", "--out", RUN)
RULES = ("rules", RUN, "--caches", "caches.yaml", "--allow-host", "*.example", "--out", "rules")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    for name, rows in {"a": slice(600), "b": slice(600, 800), "later": slice(800, 900)}.items():
        write_squid_log(folder / f"{name}.log", rows, requests=900)
    overrides = QUICK | {"strategies": ["steered:decayed", "lru"], "network.cell_cache": "5%"}
    cellcache.run(folder / "a.log", out=folder / RUN, overrides=overrides)
    cellcache.update(folder / "b.log", out=folder / RUN)
    return folder


@pytest.fixture
def run(made, tmp_path):
    shutil.copytree(made, tmp_path, dirs_exist_ok=True)
    Path("caches.yaml").write_text("cell1: 127.0.0.1:9")


def unpack(version):
    with zipfile.ZipFile(STORED / f"format-{version}.zip") as archive:
        archive.extractall()
    Path("caches.yaml").write_text("cell1: 127.0.0.1:9")


def assert_refused(command, path):
    done = cli(*command)
    assert done.status == 2, path
    assert path.name in done.err and path.parent.name in done.err
    assert "Restore" in done.err


def cut_each_in_turn():
    files = [path for path in files_in(RUN) if path.stat().st_size]
    assert len(files) > 20
    for path in files:
        whole = path.read_bytes()
        if path.name == "plan.csv":  # Cut at the end of a line, it is still a table.
            path.write_bytes(whole[: whole.rindex(b"\n", 0, -1) + 1])
        else:
            path.write_bytes(whole[: len(whole) // 2])
            assert_refused(UPDATE, path)
        if "next" in path.parts or path.name in ("run.json", "network.json", ".plan-time"):
            assert_refused(RULES, path)
        path.write_bytes(whole)


def test_every_file_that_is_cut_short_is_named(run):
    before = contents(RUN)
    cut_each_in_turn()
    assert contents(RUN) == before


@pytest.mark.parametrize("version", [1, 2])
def test_also_in_a_run_without_checksums(version):
    unpack(version)
    cut_each_in_turn()


def test_a_missing_file_is_named_unless_an_update_can_do_without_it(run):
    dispensable = []
    for path in files_in(RUN):
        path.rename("away")
        try:
            read_manifest(RUN)
            dispensable.append(path)
        except cellcache.InputError:
            assert_refused(UPDATE, path)
        Path("away").rename(path)
    shutil.copytree(RUN, "whole")
    for path in dispensable:
        path.unlink()
    assert_refused(RULES, RUN / "next/plan.csv")
    assert cellcache.update("later.log", out=RUN) == cellcache.update("later.log", out="whole")
    assert contents(RUN / "next") == contents(Path("whole/next"))


@pytest.mark.parametrize(
    "command",
    [
        ("rollback", "--out", RUN),
        ("serve", RUN, "--follow", "later.log", "--dry-run", "--once", "--metrics=none"),
        ("export", RUN, "--out", "log.bin"),
        ("verdict", RUN),
    ],
)
def test_other_commands_name_a_file_whose_bytes_have_changed(run, command):
    path = RUN / "trace/codes.parquet"
    whole = path.read_bytes()
    path.write_bytes(whole[:50] + bytes(8) + whole[58:])
    assert_refused(command, path)


def test_a_new_run_replaces_a_damaged_one(run):
    (RUN / ".cellcache-files").write_text('["met')
    assert cli("run", "a.log", "--out", RUN, "--set", "strategies=[lru]", *NO_TRACKING).status == 0
    assert read_manifest(RUN).version == 1


def test_an_edited_plan_is_no_damage(run):
    header, _, *rows = (RUN / "next/plan.csv").read_bytes().splitlines(keepends=True)
    (RUN / "next/plan.csv").write_bytes(b"".join([header, *rows]))
    assert cli(*RULES).status == cli(*UPDATE).status == 0


def lapse_of(plan):
    done = cli(RULES[0], plan, *RULES[2:], "--json")
    return done.status, json.loads(done.out)["cell1"]["until"]


def test_a_copy_of_a_run_keeps_its_plans_age(run, monkeypatch):
    status, until = lapse_of(RUN)
    assert status == 0 and until
    later = time.time() + 4 * 86400
    monkeypatch.setattr(time, "time", lambda: later)
    shutil.copytree(RUN, "copy")
    os.utime("copy/next/plan.csv", (later, later))
    assert lapse_of("copy") == (3, until)
    cellcache.update("later.log", out="copy")
    status, renewed = lapse_of("copy")
    assert status == 0 and renewed > until


def test_a_plan_without_a_date_is_as_old_as_its_log(run):
    shutil.copytree(RUN / "next", "alone")
    assert lapse_of("alone")[1].startswith("2023-12-")
    shutil.rmtree(RUN)
    unpack(2)
    assert "its log ends at 2023-" in cli(*RULES).err
