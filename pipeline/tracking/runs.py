"""A run's folder as MLflow runs: a parent with a child per stage and strategy; one per update."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path

from cellcache.pipeline.manifest import Manifest
from cellcache.pipeline.params import TrackingSettings
from cellcache.pipeline.run_folder import RunFolder
from cellcache.pipeline.summary import slot_curves
from cellcache.pipeline.tracking.client import Tracker
from cellcache.pipeline.tracking.registry import STATE_TAG, register
from cellcache.progress import log
from cellcache.records import Record

_FOLDER_TAG = "cellcache.folder_hash"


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
    headline = run.outcome(manifest.deploy).record.figures if manifest.deploy else {}
    tracker.log(parent, Record(headline, choices=manifest.params | {"deployed": manifest.deploy}))
    for strategy in manifest.kinds:
        outcome = run.outcome(strategy)
        curves = outcome.record.curves | slot_curves(outcome.tables["slots"])
        records[f"simulate@{strategy}"] = replace(outcome.record, curves=curves)
    for stage, record in records.items():
        tags = {"cellcache.kind": "stage", "mlflow.source.name": "cellcache run"}
        with tracker.run(stage, tags, parent) as run_id:
            tracker.log(run_id, record)
