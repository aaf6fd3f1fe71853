import json
import socket
from pathlib import Path

import mlflow
import pandas as pd
import pytest
from commands import cli, contents
from traces import write_squid_log

import cellcache
from cellcache.pipeline import update

pytestmark = pytest.mark.usefixtures("plain_report")


def test_a_run_its_updates_and_a_rollback_are_mirrored(monkeypatch):
    parts = (slice(1200), slice(1200, 1600), slice(1600, 2000))
    logs = [write_squid_log(Path(f"{n}.log"), rows) for n, rows in enumerate(parts)]
    metrics = cellcache.run(logs[0], out="edge", overrides={"strategies": ["proactive", "lru"]})
    uri = f"sqlite:///{Path('mlflow.db').resolve()}"
    client = mlflow.MlflowClient(uri, uri)
    experiment = [client.get_experiment_by_name("cellcache").experiment_id]

    def runs():
        return {run.info.run_name: run for run in client.search_runs(experiment)}

    def champion():
        return int(client.get_model_version_by_alias("cellcache-edge", "champion").version)

    children = runs()
    parent = children.pop("edge")
    stages = {"ingest", "train", "forecast@learned"}
    assert set(children) == stages | {f"simulate@{name}" for name in metrics}
    assert {run.data.tags["mlflow.parentRunId"] for run in children.values()} == {
        parent.info.run_id
    }
    assert parent.data.params["network.cell_cache"] == "1%"
    assert len(parent.data.tags["cellcache.input_fingerprint"]) >= 16
    lru = children["simulate@lru"]
    assert lru.data.metrics["hit_ratio"] == metrics["lru"]["hit_ratio"]
    assert len(client.get_metric_history(lru.info.run_id, "slot_hit_ratio")) > 3
    assert {"report.html", "model"} <= {f.path for f in client.list_artifacts(parent.info.run_id)}

    verdicts = iter([True, False])

    def refresh(*arguments, real=update.refresh):
        outlook, record = real(*arguments)
        record.choices["promoted"] = next(verdicts)
        return outlook, record

    monkeypatch.setattr(update, "refresh", refresh)
    for log in (logs[1], logs[1], logs[2]):
        cellcache.update(log, out="edge")
    assert (len(client.search_model_versions()), champion()) == (3, 2)
    previous = {name: run.data.tags.get("cellcache.previous_run") for name, run in runs().items()}
    assert previous["edge update 2"] == parent.info.run_id
    assert previous["edge update 3"] == runs()["edge update 2"].info.run_id

    model = mlflow.pyfunc.load_model(client.get_model_version_download_uri("cellcache-edge", "3"))
    stored = pd.read_parquet("edge/next/forecast.parquet").head(20)
    answer = model.predict(stored[["cell", "item"]])
    assert list(answer.expected_requests) == pytest.approx(list(stored.expected_requests))
    assert set(model.predict(pd.DataFrame({"cell": ["cell2"]})).cell) == {"cell2"}

    cellcache.rollback(out="edge")
    assert (len(client.search_model_versions()), champion()) == (3, 1)
    for name, content in {"db": Path("mlflow.db").read_bytes(), **contents(Path("mlruns"))}.items():
        if name.endswith(".parquet"):
            content = pd.read_parquet(Path("mlruns", name)).to_csv().encode()
        assert b"10.0.0." not in content, name


def test_with_the_server_down_results_are_written_and_the_user_is_told(monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        log = write_squid_log(Path("access.log"))
        done = cli("run", log, "--out", "run", "--set", "strategies=[lru]")
    assert done.status == 0
    assert "MLflow did not record" in done.err
    assert "lru" in json.loads(Path("run/metrics.json").read_text())
