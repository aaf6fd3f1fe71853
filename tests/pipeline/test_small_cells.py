"""Runs with hundreds of cells, as users start them."""

import json
from pathlib import Path

import pandas as pd
import pytest
from commands import cli
from traces import write_squid_log

import cellcache
from cellcache.pipeline.tracking import pyfunc

SHAPE = {"requests": 4000, "users": 700, "days": 8}
ALONE = {"network.macro_cache": 0, "network.cooperate": False, "network.cell_cache": "5%"}


@pytest.mark.parametrize("deploy", ["proactive:decayed", "popular"])
def test_hundreds_of_lone_cells_run_update_and_roll_back(deploy, monkeypatch):
    write_squid_log(Path("old.log"), slice(3400), **SHAPE)
    write_squid_log(Path("new.log"), slice(3400, None), **SHAPE)
    overrides = {"strategies": [deploy, "lru"], "deploy": deploy, "tracking.enabled": False}
    cellcache.run("old.log", out="run", overrides=overrides | ALONE | {"network.users_per_cell": 1})
    caches = json.loads(Path("run/network.json").read_text())["caches"]
    assert len(caches) > 600
    assert f"{len(caches) - 1} cells" in Path("run/report.html").read_text()
    standing = pd.read_csv("run/next/plan.csv").query("fraction > 0")

    figures = json.loads(cli("update", "new.log", "--out", "run", "--json").out)
    live = pd.read_parquet("run/trace/requests.parquet").query("phase == 'live'")
    held = set(zip(standing.cache, standing.item, strict=True))
    hits = sum(copy in held for copy in zip(live.cell, live.item, strict=True))
    assert figures["standing_plan_hit_ratio"] == pytest.approx(hits / 600)
    assert hits > 60
    plan = pd.read_csv("run/next/plan.csv").query("fraction > 0")
    used = plan.groupby("cache")["size"].sum()
    assert len(used) == len(caches) - 1
    assert used.max() <= caches[1]["capacity"]

    monkeypatch.setattr(pyfunc, "_MOST_ROWS", 0)
    monkeypatch.setattr(pyfunc, "with_tail", None)
    assert pyfunc.whole_forecast(Path("run"))[0]["cell"].nunique() == len(caches) - 1
    assert cli("rollback", "--to", "1", "--out", "run").status == 0


def test_hundreds_of_cooperating_cells_are_refused_before_any_training():
    write_squid_log(Path("old.log"), **SHAPE)
    result = cli("run", "old.log", "--out", "run", "--set", "network.users_per_cell=1")
    assert result.status == 2
    assert "network.macros=11" in result.err
    assert "train" not in result.err
