"""A run in MLflow: a parent with the headline figures, and a child for each stage."""

import hashlib
import json
import os
import socket
from dataclasses import replace
from pathlib import Path, PurePath

from mlflow.entities import Dataset, DatasetInput, InputTag

from cellcache.errors import InputError
from cellcache.pipeline.runs.folder import Manifest, RunFolder, read_manifest
from cellcache.pipeline.runs.summary import headline, slot_curves
from cellcache.pipeline.tracking.attempt import WHOLE, Attempt
from cellcache.pipeline.tracking.client import Tracker
from cellcache.pipeline.tracking.registry import STATE_TAG, log_model, promote
from cellcache.progress import log
from cellcache.records import Record

KIND_TAG, VERSION_TAG = "cellcache.kind", "cellcache.version"
REPORT_FILES = ("report.html", "metrics.json", "next/plan.csv")


def folder_tag(folder: Path) -> dict[str, str]:
    place = socket.gethostname().encode() + os.fsencode(folder.resolve())
    return {"cellcache.folder_hash": hashlib.sha256(place).hexdigest()[:20]}


def event_tags(folder: Path, kind: str) -> dict[str, str]:
    return folder_tag(folder) | {KIND_TAG: kind, "mlflow.source.name": f"cellcache {kind}"}


def state_tags(manifest: Manifest) -> dict[str, str]:
    return {STATE_TAG: manifest.state(), VERSION_TAG: str(manifest.version)}


def end_in_failure(tracker: Tracker, run_id: str, error: BaseException) -> None:
    """An error's text may quote a line of the log, with a client's address, so it stays out."""
    cause = "bad input or parameters" if isinstance(error, InputError) else type(error).__name__
    tracker.tag(run_id, {"cellcache.failure": cause})
    tracker.end(run_id, "KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED")


def log_dataset(tracker: Tracker, run_id: str, manifest: Manifest, described: Record) -> None:
    """`described` is the record of the trace, from the ingest or from an update."""
    source = manifest.params["source"]
    first, *more = [source] if isinstance(source, str) else source
    name = (PurePath(first).name or first)[:200] + (f" and {len(more)} more" if more else "")
    fingerprint = described.choices["fingerprint"]
    profile = {key: described.metrics.get(key) for key in ("requests", "users", "items")}
    dataset = Dataset(
        name, fingerprint[:16], "local", json.dumps({"uri": first}), profile=json.dumps(profile)
    )
    context = InputTag("mlflow.data.context", "training")
    tracker.client.log_inputs(run_id, [DatasetInput(dataset, [context])])
    tracker.tag(run_id, {"cellcache.input_fingerprint": fingerprint})


class RunLog:
    def __init__(self, attempt: Attempt) -> None:
        self.attempt, self.notes = attempt, attempt.read()
        self.tracker = Tracker(attempt.params.tracking.experiment)

    def parent(self) -> str:
        attempt, note = self.attempt, self.notes[WHOLE]
        if not note.run_id:
            self._end_abandoned()
            tags = event_tags(attempt.out, "run")
            if experiment := attempt.dvc_experiment:
                tags["cellcache.dvc_experiment"] = experiment
            note.run_id = self.tracker.start(
                experiment or attempt.out.name, tags, None, note.started
            )
            attempt.write(WHOLE, note)
            self.tracker.log(note.run_id, Record(choices=attempt.params.model_dump(mode="json")))
        return note.run_id

    def _end_abandoned(self) -> None:
        """One command at a time writes a folder, so any other run of it was killed."""
        for status in ("RUNNING", "SCHEDULED"):
            for run in self.tracker.search(folder_tag(self.attempt.out), status):
                last_known = run.info.end_time or run.info.start_time
                self.tracker.end(run.info.run_id, "KILLED", last_known / 1000)

    def child(self, task: str) -> str:
        note = self.notes[task]
        if not note.run_id:
            note.run_id = self._start_child(task, note.started, {})
            self.attempt.write(task, note)
        return note.run_id

    def _start_child(self, name: str, started: float, tags: dict[str, str]) -> str:
        tags = event_tags(self.attempt.out, "run") | {KIND_TAG: "stage"} | tags
        return self.tracker.start(name, tags, self.parent(), started)

    def set_status(self, status: str) -> None:
        self.tracker.end(self.parent(), status)

    def fail(self, error: BaseException) -> None:
        for task, note in self.notes.items():
            if task != WHOLE and not note.ended:
                end_in_failure(self.tracker, self.child(task), error)
        end_in_failure(self.tracker, self.parent(), error)

    def finish(self, promotes: bool) -> None:
        folder, tracker = self.attempt.out, self.tracker
        run, manifest = RunFolder(folder), read_manifest(folder)
        did_work = len(self.notes) > 1 or self.attempt.dvc_experiment
        run_id = None if did_work else tracker.latest({STATE_TAG: manifest.state()})
        if not run_id:
            run_id, status = self.parent(), "FAILED"
            try:
                self._log_results(run_id, run, manifest)
                status = "FINISHED"
            finally:
                tracker.end(run_id, status)
            name = self.attempt.dvc_experiment or folder.name
            log.info("mlflow: logged %r. In the UI: %s/%s", name, tracker.address, tracker.link())
        if promotes:
            promote(tracker, run_id, run, manifest, self.attempt.params.tracking)

    def _log_results(self, run_id: str, run: RunFolder, manifest: Manifest) -> None:
        tracker, records, figures = self.tracker, run.stage_records(), headline(run.path)
        tracker.tag(run_id, state_tags(manifest))
        tracker.log(run_id, figures)
        log_dataset(tracker, run_id, manifest, records["ingest"])
        for strategy in manifest.kinds:
            outcome = run.outcome(strategy)
            curves = outcome.record.curves | slot_curves(outcome.tables["slots"])
            records[f"simulate@{strategy}"] = replace(outcome.record, curves=curves)
        for stage, record in records.items():
            self._log_stage(stage, record, manifest)
        for file in REPORT_FILES:
            tracker.client.log_artifact(run_id, str(run.path / file))
        if manifest.forecaster:
            tracker.client.log_artifacts(run_id, str(run.model), "weights")
            log_model(tracker, run_id, run)

    def _log_stage(self, stage: str, record: Record, manifest: Manifest) -> None:
        is_bound = manifest.kinds.get(stage.partition("@")[2]) == "bound"
        note = self.notes.get(stage) or (self.notes.get("bounds") if is_bound else None)
        if note:
            run_id, ended = note.run_id or self._start_child(stage, note.started, {}), note.ended
            unsent = {name: each for name, each in record.curves.items() if name not in note.sent}
            record = replace(record, curves=unsent)
        else:
            ended = self.notes[WHOLE].started
            run_id = self._start_child(stage, ended, {"cellcache.reused": "true"})
        self.tracker.log(run_id, record)
        self.tracker.end(run_id, ended=ended)
