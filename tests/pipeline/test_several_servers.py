"""Logs of the same days give one trace and one forecast, however they arrive."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from commands import QUICK
from traces import assert_same, draw_requests, squid_lines

import cellcache
from cellcache.datasets.store import load_trace

pytestmark = pytest.mark.usefixtures("plain_report")
SAMPLES = Path(__file__).parents[1] / "datasets/readers/inputs/two-servers"


def assert_one_outcome(*runs):
    first, *others = map(Path, runs)
    for other in others:
        assert_same(load_trace(other / "trace"), load_trace(first / "trace"))
        forecasts = (pd.read_parquet(run / "next/forecast.parquet") for run in (first, other))
        pd.testing.assert_frame_equal(*forecasts)


def test_together_or_in_either_order():
    overrides = QUICK | {"strategies": ["proactive"], "update.every": "6h"}
    cellcache.run(SAMPLES / "base.log", out="together", overrides=overrides)
    logs = [SAMPLES / "server-a.log", SAMPLES / "server-b.log"]
    for name, order in (("ab", logs), ("ba", logs[::-1])):
        shutil.copytree("together", name)
        results = [cellcache.update(log, out=name) for log in order]
        assert [("promised_hit_ratio" in x, x["added"]) for x in results] == [
            (True, 900),
            (False, 900),
        ]
    cellcache.update(logs, out="together")
    assert_one_outcome("together", "ab", "ba")
    times = [
        float(line.split()[0]) for log in SAMPLES.iterdir() for line in log.read_text().splitlines()
    ]
    assert load_trace(Path("ab/trace")).time.tolist() == sorted(times)
    assert cellcache.update(logs[0], out="ab")["added"] == 0


@pytest.mark.parametrize("strategy", ["popular", "steered:decayed"])
def test_night_after_night_with_new_users_and_items(strategy, monkeypatch):
    monkeypatch.setenv("KEY", "a secret of some length")
    lines = squid_lines(draw_requests(1800, users=900, items=2000, web=True))
    Path("base.log").write_text("".join(lines[:1000]))
    overrides = QUICK | {"strategies": [strategy], "reading.client_key": "env:KEY"}
    cellcache.run("base.log", out="together", overrides=overrides)
    shutil.copytree("together", "apart")
    for night in (lines[1000:1400], lines[1400:]):
        logs = [Path("a.log"), Path("b.log")]
        for server, log in enumerate(logs):
            log.write_text("".join(night[server::2]))
            cellcache.update(log, out="apart")
        cellcache.update(logs, out="together")
        assert_one_outcome("together", "apart")
    for version in Path("apart/earlier-models").glob("*"):
        shutil.copytree("apart", f"back-{version.name}")
        assert cellcache.rollback(out=f"back-{version.name}", to=int(version.name))
