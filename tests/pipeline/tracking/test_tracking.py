import json
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import mlflow
import pandas as pd
import pytest
from commands import cli, contents
from mlflow_store import Store
from traces import write_squid_log

import cellcache
from cellcache.models.rating.fitting import Descent
from cellcache.pipeline import update
from cellcache.pipeline.params import Params, load_params
from cellcache.pipeline.runs.folder import RunFolder, read_manifest
from cellcache.pipeline.tracking.attempt import Attempt
from cellcache.pipeline.tracking.client import Tracker
from cellcache.pipeline.tracking.descriptions import run_name
from cellcache.pipeline.tracking.registry import promote

pytestmark = pytest.mark.usefixtures("plain_report")

PARTS = (slice(1200), slice(1200, 1600), slice(1600, 2000))
LOAD_ALONE = """
import sys, mlflow, pandas
model = mlflow.pyfunc.load_model("models:/cellcache-edge@champion")
mlflow.pyfunc.load_model(f"runs:/{model.metadata.run_id}/model")
print(len(model.predict(pandas.DataFrame())), "cellcache.models" in sys.modules)
"""


def write_logs():
    return [write_squid_log(Path(f"{n}.log"), rows) for n, rows in enumerate(PARTS)]


def test_a_run_its_updates_and_a_rollback_are_mirrored(monkeypatch):
    logs, seen_meanwhile = write_logs(), []

    def step(*arguments, real=Descent.step):
        if not seen_meanwhile and "train" in (runs := Store().runs()):
            statuses = [runs[name].info.status for name in ("edge", "train")]
            seen_meanwhile.extend([statuses, Store().curve("train", "loss")])
        return real(*arguments)

    monkeypatch.setattr(Descent, "step", step)
    before = time.time()
    metrics = cellcache.run(logs[0], out="edge", overrides={"strategies": ["proactive", "lru"]})
    store = Store()
    client, runs = store.client, store.runs

    def champion():
        return int(store.champion("cellcache-edge").version)

    losses = store.curve("train", "loss")
    assert seen_meanwhile == [["RUNNING", "RUNNING"], losses[:1]]
    assert [epoch for epoch, _ in losses] == list(range(1, len(losses) + 1))
    children = runs()
    parent = children.pop("edge")
    stages = {"ingest", "train", "forecast@learned"}
    assert set(children) == stages | {f"simulate@{name}" for name in metrics}
    assert {run.data.tags["mlflow.parentRunId"] for run in children.values()} == {
        parent.info.run_id
    }
    in_order = [children[name].info for name in ("ingest", "train", "simulate@proactive")]
    times = [moment for info in in_order for moment in (info.start_time, info.end_time)]
    times = [int(before * 1000), parent.info.start_time, *times, parent.info.end_time]
    assert times == sorted(times)
    assert parent.data.params["network.cell_cache"] == "1%"
    gain = metrics["proactive"]["hit_ratio"] - metrics["lru"]["hit_ratio"]
    assert (parent.data.metrics["hit_ratio_gain"], parent.data.params["best_reactive"]) == (
        gain,
        "lru",
    )
    dataset = client.get_run(parent.info.run_id).inputs.dataset_inputs[0].dataset
    assert dataset.name == "0.log"
    assert parent.data.tags["cellcache.input_fingerprint"].startswith(dataset.digest)
    assert children["simulate@lru"].data.metrics["hit_ratio"] == metrics["lru"]["hit_ratio"]
    assert len(store.curve("simulate@lru", "slot_hit_ratio")) > 3
    assert "report.html" in {f.path for f in client.list_artifacts(parent.info.run_id)}
    assert parent.info.run_name == "edge: 2 strategies on 0.log"
    assert f"{parent.info.run_id}/artifacts/report.html" in parent.data.tags["mlflow.note.content"]
    newest_first = sorted(children.values(), key=lambda run: -run.info.start_time)
    described = [
        [run.data.params.get(key) for key in ("strategy", "forecaster", "kind")]
        for run in newest_first
    ]
    assert described[:2] == [["proactive", "learned", "planned"], ["lru", "none", "reactive"]]
    assert children["forecast@learned"].data.params["forecaster"] == "learned"
    kept = store.curve("train", "kept_held_out_rmse")
    assert kept == store.curve("train", "held_out_rmse")[: len(kept)]
    assert kept[-1][0] == children["train"].data.metrics["kept_epoch"] < len(losses)
    assert kept[-1][1] == pytest.approx(children["train"].data.metrics["best_held_out_rmse"], 0.01)
    [output] = client.get_run(parent.info.run_id).outputs.model_outputs
    logged = client.get_logged_model(output.model_id)
    assert (logged.status, logged.params["forecaster"]) == ("READY", "learned")
    assert store.champion("cellcache-edge").source == logged.artifact_location
    assert "cellcache-edge" in logged.tags["mlflow.modelVersions"]

    verdicts = iter([True, False])

    def refresh(*arguments, real=update.refresh):
        outlook, record = real(*arguments)
        record.choices["promoted"] = next(verdicts)
        return outlook, record

    monkeypatch.setattr(update, "refresh", refresh)
    results = [cellcache.update(log, out="edge") for log in (logs[1], logs[1])]
    monkeypatch.setattr("cellcache.pipeline.tracking.history._LARGEST_KEPT_PLAN_BYTES", 10)
    results.append(cellcache.update(logs[2], out="edge"))
    for name, has_plan in {"update 2": True, "update 3": False, "history": True}.items():
        files = client.list_artifacts(runs()[f"edge {name}"].info.run_id)
        assert ("plan.csv" in {file.path for file in files}) == has_plan
    assert (len(client.search_model_versions()), champion()) == (3, 2)
    previous = {name: run.data.tags.get("cellcache.previous_run") for name, run in runs().items()}
    assert previous["edge update 2"] == parent.info.run_id
    assert previous["edge update 3"] == runs()["edge update 2"].info.run_id
    assert set(store.top_level()) == {"edge", "edge history"}
    assert store.curve("edge history", "promoted") == [(2, 1), (3, 0)]
    for name in ("drift_log_loss", "standing_plan_hit_ratio"):
        assert store.curve("edge history", name) == [(2, results[0][name]), (3, results[2][name])]

    model = mlflow.pyfunc.load_model(client.get_model_version_download_uri("cellcache-edge", "3"))
    stored = pd.read_parquet("edge/next/forecast.parquet").head(20)
    answer = model.predict(stored[["cell", "item"]])
    assert list(answer.expected_requests) == pytest.approx(list(stored.expected_requests))
    assert set(model.predict(pd.DataFrame({"cell": ["cell2"]})).cell) == {"cell2"}
    assert model.metadata.get_input_schema().input_names() == ["cell", "item"]
    assert set(answer) >= set(model.metadata.get_output_schema().input_names())
    assert list(model.predict(pd.DataFrame({"item": [7]})).expected_requests) == [0]
    assert len(model.predict({"cell": ["cell1", "cell2"], "item": ["a", "b"]})) == 2
    with pytest.raises(cellcache.InputError, match="Unknown cell"):
        model.predict(pd.DataFrame({"cell": ["cell9"]}))

    cellcache.rollback(out="edge")
    assert (len(client.search_model_versions()), champion()) == (3, 1)
    for name, content in {"db": Path("mlflow.db").read_bytes(), **contents(Path("mlruns"))}.items():
        assert "/trace/" not in name
        assert not name.endswith("requirements.txt") or b"cellcache" not in content
        if name.endswith(".parquet"):
            content = pd.read_parquet(Path("mlruns", name)).to_csv().encode()
        assert b"10.0.0." not in content, name


def test_a_project_survives_a_move_failures_and_a_deleted_experiment(tmp_path, monkeypatch):
    old, new = tmp_path / "a%20b", tmp_path / "c d%41"
    old.mkdir()
    monkeypatch.chdir(old)
    logs, quick = write_logs(), {"strategies": ["popular"]}
    cellcache.run(logs[0], out="edge", overrides=quick)
    cellcache.update(logs[1], out="edge")
    monkeypatch.chdir(old.rename(new))
    rows, needs_cellcache = subprocess.check_output([sys.executable, "-c", LOAD_ALONE]).split()
    assert (int(rows) > 100, needs_cellcache) == (True, b"False")

    cellcache.update(logs[2], out="edge")
    assert cli("update", "missing.log", "--out", "edge").status == 2
    assert list(tmp_path.iterdir()) == [new]
    store = Store()
    assert store.champion("cellcache-edge").source.startswith(new.as_uri())
    assert [step for step, _ in store.curve("edge history", "added")] == [2, 3]
    assert store.runs()["edge update 4 (not made)"].info.status == "FAILED"

    store.client.delete_experiment(store.runs()["edge"].info.experiment_id)
    killed = Attempt(new / "notes", new / "bad", Params())
    killed.begin()
    killed.live(lambda log: log.parent())
    Path("bad.log").write_text("10.0.0.7 is no log\n")
    assert cli("run", "bad.log", "--out", "bad").status == 2
    assert {name: run.info.status for name, run in store.runs().items()} == {
        "bad": "FAILED",
        "ingest": "FAILED",
    }
    assert store.client.get_run(killed.read()["run"].run_id).info.status == "KILLED"
    assert b"10.0.0.7" not in Path("mlflow.db").read_bytes()


def test_with_the_server_down_results_are_written_and_the_user_is_told(monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        log = write_squid_log(Path("access.log"))
        done = cli("run", log, "--out", "run", "--set", "strategies=[lru]")
    assert done.status == 0
    assert "MLflow did not record" in done.err
    assert "lru" in json.loads(Path("run/metrics.json").read_text())


def test_a_model_that_an_earlier_release_logged_is_registered_and_loads():
    release = Path(__file__).parents[2] / "stored/release-1.zip"
    shutil.unpack_archive(release, "release")
    log = write_squid_log(Path("access.log"))
    cellcache.run(log, out="edge", overrides={"strategies": ["popular"], "tracking.enabled": False})
    tracker = Tracker("cellcache")
    with tracker.run("edge", {}) as run_id:
        tracker.client.log_artifacts(run_id, "release/registered-model", "model")
    folder = Path("edge")
    promote(tracker, run_id, RunFolder(folder), read_manifest(folder), Params().tracking)
    model = mlflow.pyfunc.load_model(Store().champion("cellcache-edge").source)
    assert len(model.predict(pd.DataFrame())) > 10


def test_only_our_own_markdown_is_taken_out_of_an_experiments_description():
    tracker = Tracker("cellcache")
    earlier = f"[The runs]({tracker.link()}) are under Model training."
    found = []
    for text in (earlier, "[Mine](here)"):
        tracker.client.set_experiment_tag(tracker.experiment, "mlflow.note.content", text)
        Tracker("cellcache")
        found.append(tracker.client.get_experiment(tracker.experiment).tags["mlflow.note.content"])
    assert "[" not in found[0]
    assert found[1] == "[Mine](here)"


def test_runs_of_one_dvc_project_are_named_for_what_differs():
    changed = load_params(None, {"network.cell_cache": "2%"}, "logs/a.log")
    assert run_name("results", Params()) == "defaults on sample"
    assert run_name("results", changed) == "cell_cache=2% on a.log"
    assert run_name("large", changed) == "large: cell_cache=2% on a.log"
