"""A thin layer over MLflow's client: runs as context managers, and batched values."""

import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag, ViewType

from cellcache.errors import InputError
from cellcache.pipeline.params import flattened
from cellcache.pipeline.tracking.store import CREATED_TAG, DATABASE, relocate, store_uri
from cellcache.records import Record

DESCRIPTION_TAG = "mlflow.note.content"
_DESCRIPTION = "Runs of cellcache. They are under Training runs, and each links to its report."
_LONGEST_VALUE = 6000
_LOCAL_UI = "http://127.0.0.1:5000"
# The UI starts on its pages for language models. Some versions go by this tag instead.
_KIND = {"mlflow.experimentKind": "custom_model_development"}
_FIRST_RUN_WITHIN_MILLISECONDS = 60_000


class Tracker:
    """One experiment, in `MLFLOW_TRACKING_URI` or where a bare `mlflow ui` looks."""

    def __init__(self, experiment: str) -> None:
        given = os.environ.get("MLFLOW_TRACKING_URI")
        # Absolute, because MLflow keeps one connection per URI even if the working folder changes.
        uri = given or store_uri(Path.cwd())
        self.client = MlflowClient(uri, os.environ.get("MLFLOW_REGISTRY_URI") or uri)
        self.experiment = self._experiment(experiment)
        self.address = (
            re.sub("//.*@", "//", uri).rstrip("/") if uri.startswith("http") else _LOCAL_UI
        )
        if uri in (store_uri(Path.cwd()), f"sqlite:///{DATABASE}"):
            relocate(Path.cwd())

    def _experiment(self, name: str) -> str:
        found = self.client.get_experiment_by_name(name)
        is_own = bool(found) and self._is_own(found)
        if found and found.lifecycle_stage == "active":
            return (
                self._described(found.experiment_id, found.tags) if is_own else found.experiment_id
            )
        if found and not is_own:
            raise InputError(
                f"The experiment {name!r} is deleted, and cellcache did not create it. "
                "Restore it, or name another in tracking.experiment."
            )
        if found:
            # A deleted experiment keeps its name taken, and can be renamed only while restored.
            number = found.experiment_id
            self.client.restore_experiment(number)
            try:
                self._described(number, found.tags)
                self.client.rename_experiment(number, f"{name} (deleted, {number})")
            finally:
                self.client.delete_experiment(number)
        tags = {CREATED_TAG: "true"}
        return self._described(self.client.create_experiment(name, tags=tags), tags)

    def _is_own(self, experiment: Any) -> bool:
        """Earlier releases left no tag of their own, but started a run as soon as they had one."""
        if CREATED_TAG in experiment.tags:
            return True
        if not _KIND.items() <= experiment.tags.items():
            return False
        first = self.client.search_runs(
            [experiment.experiment_id],
            run_view_type=ViewType.ALL,
            max_results=1,
            order_by=["attributes.start_time ASC"],
        )
        latest_start = (experiment.creation_time or 0) + _FIRST_RUN_WITHIN_MILLISECONDS
        return any(
            "cellcache.kind" in run.data.tags and run.info.start_time <= latest_start
            for run in first
        )

    def _described(self, experiment: str, present: Mapping[str, str]) -> str:
        tags = {CREATED_TAG: "true", **_KIND, DESCRIPTION_TAG: _DESCRIPTION}
        missing = tags.keys() - present.keys()
        # Earlier releases wrote Markdown, which the home page does not render.
        earlier = f"[The runs]({_link(experiment)}) are under Model training."
        if present.get(DESCRIPTION_TAG) == earlier:
            missing.add(DESCRIPTION_TAG)
        for key in missing:
            self.client.set_experiment_tag(experiment, key, tags[key])
        return experiment

    def start(
        self, name: str, tags: Mapping[str, str], parent: str | None, started: float | None
    ) -> str:
        """A new run. Times are in seconds since the epoch."""
        tags = {**tags, **({"mlflow.parentRunId": parent} if parent else {})}
        return self.client.create_run(
            self.experiment, _milliseconds(started), tags, name
        ).info.run_id

    def end(self, run_id: str, status: str = "FINISHED", ended: float | None = None) -> None:
        self.client.set_terminated(run_id, status, _milliseconds(ended))

    @contextmanager
    def run(
        self,
        name: str,
        tags: Mapping[str, str],
        parent: str | None = None,
        started: float | None = None,
    ) -> Iterator[str]:
        run_id, status = self.start(name, tags, parent, started), "FAILED"
        try:
            yield run_id
            status = "FINISHED"
        finally:
            self.end(run_id, status)

    def search(self, tags: Mapping[str, str], status: str = "FINISHED", most: int = 1000) -> Any:
        """The runs that have all of `tags`, whose values are our own words, the newest first."""
        wanted = [f"tags.`{key}` = '{value}'" for key, value in tags.items()]
        query = " and ".join([*wanted, f"attributes.status = '{status}'"])
        return self.client.search_runs([self.experiment], query, max_results=most)

    def latest(self, tags: Mapping[str, str]) -> str | None:
        return next((run.info.run_id for run in self.search(tags, most=1)), None)

    def tag(self, run_id: str, tags: Mapping[str, str]) -> None:
        self.client.log_batch(run_id, tags=[RunTag(k, _text(v)) for k, v in tags.items()])

    def link(self, run_id: str = "", artifact: str = "") -> str:
        return _link(self.experiment, run_id, artifact)

    def log(self, run_id: str, record: Record) -> None:
        now = _milliseconds(None)
        curves = {name: [(0, value)] for name, value in record.metrics.items()} | record.curves
        metrics = [
            Metric(_key(name), float(value), now, int(step))
            for name, points in curves.items()
            for step, value in points
        ]
        params = [Param(_key(k), _text(v)) for k, v in flattened(record.choices).items()]
        self.client.log_batch(run_id, metrics=metrics, params=params)


def _link(experiment: str, run_id: str = "", artifact: str = "") -> str:
    page = f"runs/{run_id}" if run_id else "runs"
    if artifact:
        page += f"/artifacts/{artifact}"
    return f"#/experiments/{experiment}/{page}?workflowType=machine_learning"


def _milliseconds(seconds: float | None) -> int:
    return int((seconds or time.time()) * 1000)


def _key(name: str) -> str:
    return re.sub(r"[^\w\-. ]", "_", name)[:250]


def _text(value: Any) -> str:
    return str(value)[:_LONGEST_VALUE]
