"""Runs of logs that do not fit in memory, and runs that go on for a long time."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import QUICK, cli, contents
from traces import START, draw_requests, squid_lines, write_squid_log

import cellcache
from cellcache.datasets.store import load_trace
from cellcache.models.forecaster import Forecaster
from cellcache.models.forecasting import load_forecaster
from cellcache.models.learned.state import FeatureState
from cellcache.models.rating.model import RatingModel
from cellcache.models.storage.saved import SavedModel
from cellcache.pipeline.runs.next_plan import forecast_table

pytestmark = pytest.mark.usefixtures("plain_report")
DAY = 86400
LEARNING = QUICK | {"strategies": ["proactive"], "rating.epochs": 3}


def write_days(days, per_day=60):
    """A file for each day. Users and items come and go."""
    log = draw_requests(days * per_day, users=30, items=80, days=days, web=True)
    day = (log["time"] - START) // DAY
    log["user"] = [f"10.{at // 4}.{user[5:]}" for at, user in zip(day, log["user"], strict=True)]
    log["item"] = [x + str(at // 6) * (len(x) % 2) for at, x in zip(day, log["item"], strict=True)]
    lines, files = np.array(squid_lines(log)), [Path(f"day{n:03}.log") for n in range(days)]
    for n, file in enumerate(files):
        file.write_text("".join(lines[day == n]))
    return files


def forecast_of(run):
    return pd.read_parquet(f"{run}/next/forecast.parquet").set_index(["cell", "item"]).sort_index()


def assert_the_model_gives_the_forecast(run):
    trace = load_trace(Path(run, "trace"))
    again = forecast_table(trace, load_forecaster(Path(run, "model"), trace).predict())
    pd.testing.assert_frame_equal(again.set_index(["cell", "item"]).sort_index(), forecast_of(run))


@pytest.mark.parametrize("network", [{}, {"macros": 2, "links": {"macro_mbps": 1e-6}}])
def test_partitions_change_no_result(network, small_partitions):
    log = write_squid_log(Path("access.log"))
    names = ["proactive:decayed", "steered:decayed", "prefetching:decayed", "popular"]
    overrides = QUICK | {"strategies": [*names, "arc", "s3fifo-pooled"], "audit": True}
    overrides |= {"network": network | {"cell_cache": "5%"}}
    whole = cellcache.run(log, out="whole", overrides=overrides, workers=1)
    small_partitions(128)
    parted = cellcache.run(log, out="parted", overrides=overrides, workers=1)
    assert Path("parted/trace/requests.parquet").is_dir()
    for name in whole:
        assert parted[name] == pytest.approx(whole[name])
    for path in Path("whole").glob("[pd]*/**/*.parquet"):
        pd.testing.assert_frame_equal(
            pd.read_parquet(Path("parted", *path.parts[1:])), pd.read_parquet(path)
        )


@pytest.mark.parametrize("other_files", [False, True])
def test_requests_become_a_folder_and_a_file_again(other_files, small_partitions):
    small_partitions(1024)
    days = write_days(22)
    cellcache.run(days[:15], out="run", overrides=QUICK)
    if other_files:  # They keep the folders from being swapped.
        Path("run/notes.txt").write_text("mine")
    cellcache.update(days[15:20], out="run")
    first = Path("run/trace/requests.parquet/000000.parquet").stat()
    cellcache.update(days[20], out="run")
    assert Path("run/trace/requests.parquet/000000.parquet").stat().st_ino == first.st_ino
    lines = sum(len(day.read_text().splitlines()) for day in days[:21])
    assert len(pd.read_parquet("run/trace/requests.parquet")) == lines
    cellcache.update(days[21], out="run", overrides={"update.keep": "5d"})
    assert Path("run/trace/requests.parquet").is_file()
    assert Path("run/notes.txt").exists() == other_files


def test_an_update_starts_from_stored_counts_and_gives_what_recounting_does(monkeypatch):
    days = write_days(36)
    cellcache.run(days[:28], out="stored", overrides=LEARNING | {"forecast.history": 200})
    shutil.copytree("stored", "recounted")
    counted, count = [], FeatureState.observe
    monkeypatch.setattr(
        FeatureState, "observe", lambda x, past: counted.append(x.rows) or count(x, past)
    )
    for logs in (days[28:35], days[35:]):
        rows = json.loads(Path("stored/state/manifest.json").read_text())["rows"]
        cellcache.update(logs, out="stored")
        assert min(counted) > rows - 40 > 1200  # A forecast stands for 40 requests.
        shutil.rmtree("recounted/state")
        cellcache.update(logs, out="recounted")
        assert min(counted) == 0
        counted.clear()
        pd.testing.assert_frame_equal(forecast_of("stored"), forecast_of("recounted"), rtol=1e-3)
    Path("stored/state/counts.npz").write_bytes(b"damaged")
    assert_the_model_gives_the_forecast("stored")


def test_a_run_with_few_planned_slots_stores_its_counts_too():
    phases = {"update.every": "1d", "split": {"validation_from": "72%", "test_from": "85%"}}
    cellcache.run(
        write_days(12), out="run", overrides=LEARNING | phases | {"forecast.history": 200}
    )
    assert 200 < json.loads(Path("run/state/manifest.json").read_text())["rows"] < 0.72 * 720
    assert_the_model_gives_the_forecast("run")


def test_expired_requests_take_their_clients_with_them_and_the_run_stays_level():
    days = write_days(45)
    overrides = QUICK | {"strategies": ["steered:decayed"], "update.keep": "8d"}
    cellcache.run(days[:10], out="run", overrides=overrides)
    lines, sizes = [line.split() for day in days for line in day.read_text().splitlines()], []
    for day in days[10:]:
        metrics = cellcache.update(day, out="run")
        sizes.append(sum(map(len, contents(Path("run")).values())))
    kept = [line for line in lines if float(line[0]) >= float(lines[-1][0]) - 8 * DAY]
    requests = pd.read_parquet("run/trace/requests.parquet")
    assert requests[["user", "item"]].values.tolist() == [[line[2], line[6]] for line in kept]
    assert (metrics["requests"], metrics["expired_requests"]) == (len(kept), len(lines) - len(kept))
    assert set(pd.read_parquet("run/trace/users.parquet").user) == set(requests.user)
    planned = set(pd.read_csv("run/next/plan.csv").item)
    assert (
        len(set(pd.read_parquet("run/trace/catalog.parquet").item) - set(requests.item) - planned)
        < 10
    )
    assert sizes[-1] < 1.05 * sizes[15]
    assert cellcache.update(days[-10:], out="run")["added"] == 0


@pytest.mark.parametrize("network", [{}, {"network.macros": 2, "forecast.per_macro_cell": True}])
def test_models_keep_their_users_and_items_when_codes_change(network):
    days = write_days(30)
    cellcache.run(
        days[:24], out="run", overrides=LEARNING | network | {"update.every": "40 requests"}
    )
    assert_the_model_gives_the_forecast("run")

    def ratings(folder):
        trace = load_trace(Path("run/trace"))
        weights = SavedModel.load(folder, trace).weights
        rows = (trace.time > START + 20 * DAY) & (trace.time < START + 24 * DAY)
        if network:
            return sorted(set(weights["macro_cell_1.rating.item_bias"].tolist()))
        return RatingModel.from_weights(weights).predict(trace.user[rows], trace.item[rows])

    before = ratings(Path("run/model"))
    for logs in (days[24:27], days[27:]):
        champion = cellcache.update(logs, out="run", overrides={"update.keep": "12d"})["champion"]
        assert_the_model_gives_the_forecast("run")
    if champion > 1:
        cellcache.rollback(out="run", to=1)
    after, trace = ratings(Path("run/model")), load_trace(Path("run/trace"))
    assert len(set(after)) > 10
    assert set(after) < set(before) if network else np.array_equal(after, before)
    assert np.array_equal(trace.slot, (trace.expired + np.arange(len(trace))) // 40)


def test_weights_that_may_go_by_item_are_not_kept_under_new_codes():
    assert Forecaster.renumbered({"half_life": np.ones(1)}, None) == {"half_life": 1}
    with pytest.raises(cellcache.InputError, match="renumbered"):
        Forecaster.renumbered({"by_item": np.ones(5000)}, None)


def test_an_update_may_outlast_the_retention_and_leave_a_macro_cell_idle():
    days = write_days(20)
    overrides = {"network.macros": 2, "forecast.per_macro_cell": True, "update.keep": "1h"}
    cellcache.run(days[:18], out="run", overrides=LEARNING | overrides)
    for day, keep in zip(days[18:], ("1s", "1h"), strict=True):
        assert cellcache.update(day, out="run", overrides={"update.keep": keep})["requests"] < 10


def test_a_quick_look_keeps_whole_items_and_scales_the_caches():
    log = write_squid_log(Path("access.log"), requests=6000, items=1500)
    overrides = QUICK | {"network.cell_cache": "400kB", "network.macro_cache": "10%"}
    cellcache.run(log, out="whole", overrides=overrides)
    Path("params.yaml").write_text(json.dumps(overrides | {"quick_look": "25%"}))
    assert (
        "an estimate from 25%" in cli("run", log, "--out", "quick", "--params", "params.yaml").out
    )
    whole, quick = (pd.read_parquet(f"{run}/trace/requests.parquet") for run in ("whole", "quick"))
    assert quick.time.tolist() == whole.time[whole.item.isin(quick.item)].tolist()
    assert quick.item.nunique() / whole.item.nunique() == pytest.approx(0.25, abs=0.04)
    macro, cell, *_ = json.loads(Path("quick/network.json").read_text())["caches"]
    assert cell["capacity"] == 100_000
    assert macro["capacity"] == pd.read_parquet("quick/trace/catalog.parquet")["size"].sum() // 10
    assert "quick look" in cli("update", log, "--out", "quick").err
    assert pd.read_csv("quick/next/plan.csv").empty
    for command in ("rules", "warm"):
        Path("caches.yaml").write_text("cell1: http://127.0.0.1:9")
        options = ["--caches", "caches.yaml", "--allow-host", "*.example"]
        refused = cli(
            command, "quick", *options, "--out=rules" if command == "rules" else "--dry-run"
        )
        assert refused.status == 2 and "quick look" in refused.err
