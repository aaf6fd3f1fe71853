"""A thin layer over MLflow's client: runs as context managers, and batched values."""

import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param

from cellcache.pipeline.params import flattened
from cellcache.records import Record

_LONGEST_VALUE = 6000
_KIND = {"mlflow.experimentKind": "custom_model_development"}
"""Without it, the UI opens an experiment on its pages for language models."""


class Tracker:
    """One experiment, in `MLFLOW_TRACKING_URI` or where a bare `mlflow ui` looks."""

    def __init__(self, experiment: str) -> None:
        # Absolute, because MLflow keeps one connection per URI even if the working folder changes.
        uri = os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{Path('mlflow.db').resolve()}"
        self.client = MlflowClient(uri, os.environ.get("MLFLOW_REGISTRY_URI") or uri)
        found = self.client.get_experiment_by_name(experiment)
        if found and found.lifecycle_stage == "deleted":
            self.client.restore_experiment(found.experiment_id)
        self.experiment = (
            found.experiment_id if found else self.client.create_experiment(experiment, tags=_KIND)
        )

    @contextmanager
    def run(self, name: str, tags: Mapping[str, str], parent: str | None = None) -> Iterator[str]:
        tags = {**tags, **({"mlflow.parentRunId": parent} if parent else {})}
        run_id = self.client.create_run(self.experiment, tags=tags, run_name=name).info.run_id
        status = "FAILED"
        try:
            yield run_id
            status = "FINISHED"
        finally:
            self.client.set_terminated(run_id, status)

    def latest(self, tags: Mapping[str, str]) -> str | None:
        """The newest finished run that has all of `tags`, whose values are our own hashes."""
        wanted = [f"tags.`{key}` = '{value}'" for key, value in tags.items()]
        query = " and ".join([*wanted, "attributes.status = 'FINISHED'"])
        found = self.client.search_runs([self.experiment], query, max_results=1)
        return found[0].info.run_id if found else None

    def log(self, run_id: str, record: Record) -> None:
        now = int(time.time() * 1000)
        curves = {name: [(0, value)] for name, value in record.metrics.items()} | record.curves
        metrics = [
            Metric(_key(name), float(value), now, int(step))
            for name, points in curves.items()
            for step, value in points
        ]
        params = [Param(_key(k), _text(v)) for k, v in flattened(record.choices).items()]
        self.client.log_batch(run_id, metrics=metrics, params=params)


def _key(name: str) -> str:
    return re.sub(r"[^\w\-. ]", "_", name)[:250]


def _text(value: Any) -> str:
    return str(value)[:_LONGEST_VALUE]
