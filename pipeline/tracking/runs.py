"""A run's folder in MLflow: a parent run with its children, a run per update, and the model."""

import hashlib
import os
import re
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import pyarrow as pa
from mlflow.exceptions import MlflowException

from cellcache.datasets.store import load_trace, save_trace
from cellcache.pipeline.params import TrackingSettings
from cellcache.pipeline.runs.folder import Manifest, RunFolder
from cellcache.pipeline.runs.summary import slot_curves
from cellcache.pipeline.tracking.client import Tracker
from cellcache.progress import log
from cellcache.records import Record

_FOLDER_TAG = "cellcache.folder_hash"

STATE_TAG = "cellcache.state"
_LOADER = "cellcache.pipeline.tracking.pyfunc"  # Stored in every registered model: never rename.


def log_latest(folder: Path, manifest: Manifest, tracking: TrackingSettings, again: bool) -> None:
    """Without `again`, an event that MLflow already has is not logged twice."""
    tracker, run = Tracker(tracking.experiment), RunFolder(folder)
    here = {_FOLDER_TAG: hashlib.sha256(os.fsencode(folder)).hexdigest()[:20]}
    state = {STATE_TAG: manifest.state()}
    if not again and tracker.latest(state if manifest.version == 1 else state | here):
        return
    kind = manifest.history[-1].kind
    tags = state | here | {"cellcache.kind": kind, "cellcache.version": str(manifest.version)}
    tags["mlflow.source.name"] = f"cellcache {kind}"
    if kind != "run":
        before = {STATE_TAG: manifest.state(manifest.version - 1)}
        if previous := tracker.latest(before | here) or tracker.latest(before):
            tags["cellcache.previous_run"] = previous
            link = f"#/experiments/{tracker.experiment}/runs/{previous}"
            tags["mlflow.note.content"] = f"Follows [the previous run]({link})."
    name = folder.name if kind == "run" else f"{folder.name} {kind} {manifest.version}"
    with tracker.run(name, tags) as run_id:
        if kind == "run":
            _log_stages(tracker, run_id, run, manifest)
        else:
            tracker.log(run_id, Record.load(run.update_record(manifest.version)))
        for file in ("report.html", "metrics.json", "next/plan.csv"):
            tracker.client.log_artifact(run_id, str(folder / file))
        if manifest.forecaster:
            register(tracker, run_id, run, manifest, tracking.model or f"cellcache-{folder.name}")
    log.info("mlflow: logged %r in the experiment %r", name, tracking.experiment)


def _log_stages(tracker: Tracker, parent: str, run: RunFolder, manifest: Manifest) -> None:
    records = run.stage_records()
    fingerprint = records["ingest"].choices["fingerprint"]
    tracker.client.set_tag(parent, "cellcache.input_fingerprint", fingerprint)
    headline = run.outcome(manifest.deploy).record.metrics if manifest.deploy else {}
    tracker.log(parent, Record(headline, choices=manifest.params | {"deployed": manifest.deploy}))
    for strategy in manifest.kinds:
        outcome = run.outcome(strategy)
        curves = outcome.record.curves | slot_curves(outcome.tables["slots"])
        records[f"simulate@{strategy}"] = replace(outcome.record, curves=curves)
    for stage, record in records.items():
        tags = {"cellcache.kind": "stage", "mlflow.source.name": "cellcache run"}
        with tracker.run(stage, tags, parent) as run_id:
            tracker.log(run_id, record)


def register(tracker: Tracker, run_id: str, run: RunFolder, manifest: Manifest, name: str) -> None:
    client, name = tracker.client, re.sub(r"[^\w\-.]", "-", name)
    try:
        client.create_registered_model(name, description="Expected requests per cell and item.")
    except MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise
    champion_state = manifest.state(manifest.champion)
    query = f"name = '{name}' and tags.`{STATE_TAG}` = '{champion_state}'"
    is_new_champion = manifest.champion == manifest.version
    champions = [] if is_new_champion else list(client.search_model_versions(query))
    if manifest.history[-1].kind != "rollback" or not champions:
        tags = {STATE_TAG: manifest.state(), "promoted": str(is_new_champion).lower()}
        source = _log_model(tracker, run_id, run, manifest)
        added = client.create_model_version(name, source, run_id, tags)
        champions = champions or [added]
    champion = max(champions, key=lambda each: int(each.version))
    client.set_registered_model_alias(name, "champion", champion.version)


def _log_model(tracker: Tracker, run_id: str, run: RunFolder, manifest: Manifest) -> str:
    """The forecaster counts from its trace, so that goes along, without anyone's id or address."""
    trace = load_trace(run.trace)
    numbers = pa.array(np.arange(len(trace.user_ids))).cast(trace.user_ids.type)
    setup = replace(trace.setup, mapping=None, listing=None, key_check=None)
    with tempfile.TemporaryDirectory() as scratch:
        data, packed = Path(scratch, "forecaster"), Path(scratch, "model")
        shutil.copytree(run.model, data / "model")
        save_trace(replace(trace, user_ids=numbers, setup=setup), data / "trace")
        mlflow.pyfunc.save_model(
            str(packed),
            loader_module=_LOADER,
            data_path=str(data),
            pip_requirements=[f"cellcache>={manifest.written_by}"],
        )
        tracker.client.log_artifacts(run_id, str(packed), "model")
    return f"{tracker.client.get_run(run_id).info.artifact_uri}/model"
