import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from commands import QUICK, cli, contents
from traces import write_movielens, write_squid_log

import cellcache
from cellcache.pipeline import run
from cellcache.pipeline.stages.table import RunPlan

pytestmark = pytest.mark.usefixtures("plain_report")
UNTRACKED = ("--set", "tracking.enabled=false")


def test_a_default_run_writes_every_file(tmp_path):
    done = cli("run", write_movielens(tmp_path / "films"), "--out", "run", *UNTRACKED)
    assert done.status == 0
    metrics = json.loads(Path("run/metrics.json").read_text())
    requests = pd.read_parquet("run/trace/requests.parquet")
    assert list(requests) == ["time", "user", "item", "rating", "cell", "slot", "phase"]
    for name in ("proactive", "preference", "collaborative", "mds-multicast", "lru", "belady"):
        assert metrics[name]["requests"] == (requests.phase == "test").sum()
        assert 0 < metrics[name]["hit_ratio"] <= metrics["infinite"]["hit_ratio"]
        assert f"{metrics[name]['hit_ratio']:.3f}" in done.out
    planned = {"proactive", "steered", "preference", "collaborative", "mds-multicast", "popular"}
    planned |= {"hierarchical", "mds-multicast-cooperative"}
    planned |= {"preference:decayed", "hierarchical:decayed", "mds-whole"}
    assert {path.stem for path in Path("run/plans").iterdir()} == planned


def test_the_next_plan_follows_from_the_last_and_fits(tmp_path):
    cellcache.run(write_squid_log(tmp_path / "access.log"), out="run", overrides=QUICK)
    last = pd.read_parquet("run/plans/popular.parquet").groupby(["cache", "item"]).fraction.last()
    plan = pd.read_csv("run/next/plan.csv").set_index(["cache", "item"])
    assert set(plan.index[plan.action != "fill"]) == set(last.index[last > 0])
    assert ((plan.action == "evict") == (plan.fraction == 0)).all()
    used = (plan.fraction * plan["size"]).groupby("cache").sum()
    for cache in json.loads(Path("run/network.json").read_text())["caches"]:
        assert 0 < used[cache["name"]] <= cache["capacity"]


def test_the_same_input_gives_the_same_files(tmp_path):
    log = write_movielens(tmp_path / "films")
    for out in ("first", "second"):
        settings = {"strategies": ["proactive", "random"], "forecast.retrain_growth": 1}
        cellcache.run(log, out=out, overrides=QUICK | settings)
    assert contents(Path("first")) == contents(Path("second"))


def test_worker_processes_write_the_same_files(monkeypatch):
    log = write_movielens(Path("films"), requests=300)
    cellcache.run(log, out="here", overrides=QUICK)
    monkeypatch.setattr(run, "_REQUESTS_WORTH_HELPERS", 0)
    cellcache.run(log, out="there", overrides=QUICK, workers=2)
    assert contents(Path("here")) == contents(Path("there"))


def test_an_id_that_looks_like_a_formula_stays_text(tmp_path):
    rows = "".join(f"u{n % 5},=cmd{n % 3},{1_700_000_000 + 3600 * n}\n" for n in range(400))
    Path("log.csv").write_text("user,item,time\n" + rows)
    cellcache.run("log.csv", out="run", overrides=QUICK | {"network.cell_cache": "1GB"})
    assert set(pd.read_csv("run/next/plan.csv").item.str[:5]) == {"'=cmd"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.log"], "missing.log"),
        (["films", "--set", "strategies=[lur]"], "Did you mean 'lru'"),
        (["films", "--set", "strategies=[popular:best]"], "Unknown forecaster 'best'"),
        (["films", "--set", "deploy=belady"], "deploy"),
        (["films", "--set", "network.cell_cache=[1%, 2%]"], "2 sizes for 3 cells"),
        (["films", "--set", "split.test_from=2099-01-01"], "test"),
        (["films", "--params", "missing.yaml"], "missing.yaml"),
        (["films", "--workers", "0"], "workers"),
    ],
)
def test_bad_input_ends_before_training_and_leaves_the_last_run(monkeypatch, arguments, message):
    cellcache.run(write_movielens(Path("films"), requests=300), out="run", overrides=QUICK)
    before = contents(Path("run"))
    monkeypatch.setattr(RunPlan, "rounds", lambda *_: pytest.fail("training began"))
    done = cli("run", *arguments, "--out", "run")
    assert (done.status, done.out) == (2, "")
    assert message in done.err
    assert contents(Path("run")) == before


def test_a_second_run_removes_its_own_old_files_and_no_others(tmp_path):
    log = write_movielens(tmp_path / "films", requests=300)
    cellcache.run(log, out="run", overrides=QUICK | {"audit": True})
    Path("run/plans/notes.txt").write_text("mine")
    cellcache.run(log, out="run", overrides=QUICK)
    assert {path.name for path in Path("run/plans").iterdir()} == {"popular.parquet", "notes.txt"}


def test_an_output_folder_named_like_the_source_does_not_hide_it(monkeypatch):
    films = write_movielens(Path("films"), requests=300)
    monkeypatch.setattr("cellcache.datasets.readers.sources.fetch_edition", lambda name: films)
    for _ in range(2):
        assert cellcache.run("ml-latest-small", out="ml-latest-small", overrides=QUICK)


def test_an_export_has_a_record_per_request():
    cellcache.run(write_movielens(Path("films"), requests=300), out="run", overrides=QUICK)
    assert cli("export", "run", "--out", "log.bin").status == 0
    assert Path("log.bin").stat().st_size == 300 * 24
    assert cli("export", "run", "--out", "log.bin").status == 2


def test_several_macro_stations_run_and_update():
    films, network = (
        Path("films"),
        {"cells": 3, "macros": {"e": ["cell1"], "w": ["cell2", "cell3"]}},
    )
    cellcache.run(
        write_movielens(films, slice(1500)), out="run", overrides=QUICK | {"network": network}
    )
    caches = json.loads(Path("run/network.json").read_text())["caches"]
    assert {cache["name"]: (cache["tier"], cache["macro"]) for cache in caches} == {
        **{name: ("macro", name) for name in "ew"},
        **{"cell1": ("small", "e"), "cell2": ("small", "w"), "cell3": ("small", "w")},
    }
    assert cellcache.update(write_movielens(films), out="run")["standing_plan_requests"] == 500
    assert set(pd.read_csv("run/next/plan.csv").cache) == {cache["name"] for cache in caches}


def test_strategies_that_cannot_be_deployed_give_an_empty_plan(tmp_path):
    log = write_movielens(tmp_path / "films", requests=300)
    cellcache.run(log, out="run", overrides=QUICK | {"strategies": ["lru-pooled"]})
    assert pd.read_csv("run/next/plan.csv").empty
    assert "deployed no strategy" in cli("update", log, "--out", "run").err


def test_help_imports_nothing_heavy():
    program = "import sys, cellcache.pipeline.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"numpy", "pandas", "torch", "numba", "mlflow", "pydantic"} & set(loaded)


def test_every_command_is_a_python_call():
    listed = cli("--help").out.partition("Commands:\n")[2].splitlines()
    commands = {line.split()[0] for line in listed if line[2:3].strip()}
    assert commands == set(dir(cellcache)) - {"InputError"}
    assert all(getattr(cellcache, name).__doc__ for name in commands)
