"""The MLflow store of a project's folder, as its users read it."""

import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import mlflow
from mlflow.utils.file_utils import path_to_local_sqlite_uri


class Store:
    def __init__(self, folder="."):
        self.uri = path_to_local_sqlite_uri(Path(folder, "mlflow.db"))
        self.client = mlflow.MlflowClient(self.uri, self.uri)

    def runs(self):
        """By name, up to any colon and space; of equal names, the newest."""
        experiment = self.client.get_experiment_by_name("cellcache").experiment_id
        runs = reversed(self.client.search_runs([experiment]))
        return {run.info.run_name.partition(": ")[0]: run for run in runs}

    def top_level(self):
        return {n: r for n, r in self.runs().items() if "mlflow.parentRunId" not in r.data.tags}

    def curve(self, run, name):
        points = self.client.get_metric_history(self.runs()[run].info.run_id, name)
        return sorted((point.step, point.value) for point in points)

    def champion(self, model):
        return self.client.get_model_version_by_alias(model, "champion")


_SEARCH = "ajax-api/2.0/mlflow/experiments/search?max_results=1"


def _answers(url):
    try:
        return urllib.request.urlopen(url, timeout=60).status == 200
    except OSError:
        return False


@contextmanager
def ui():
    """The address of `mlflow ui` in the working folder."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    options = ["--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    server = subprocess.Popen(
        [Path(sys.executable).with_name("mlflow"), "ui", *options],
        env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
        start_new_session=True,
    )
    try:
        address = f"http://127.0.0.1:{port}"
        # One request alone comes first: MLflow fails those that meet it in the midst of an import.
        while server.poll() is None and not _answers(f"{address}/{_SEARCH}"):
            time.sleep(0.2)
        yield address
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()
