"""A run in MLflow: a parent with the headline figures, and a child for each stage."""

import hashlib
import json
import os
import socket
import time
from dataclasses import replace
from pathlib import Path
from typing import get_args

from mlflow.entities import Dataset, DatasetInput, InputTag

from cellcache.errors import InputError
from cellcache.evaluation.replay.strategy import Kind
from cellcache.pipeline.runs.folder import Manifest, RunFolder, read_manifest
from cellcache.pipeline.runs.summary import headline, slot_curves
from cellcache.pipeline.tracking.client import DESCRIPTION_TAG, Tracker
from cellcache.pipeline.tracking.descriptions import of_run, of_training, run_name, source_name
from cellcache.pipeline.tracking.notes import WHOLE, Note, Notes
from cellcache.pipeline.tracking.registry import STATE_TAG, log_model, promote
from cellcache.progress import log
from cellcache.records import Record

KIND_TAG, VERSION_TAG = "cellcache.kind", "cellcache.version"
REPORT_FILES = ("report.html", "metrics.json", "next/plan.csv")
_START_STEP_SECONDS = 0.002
"""MLflow rounds times down to milliseconds."""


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
    first = source if isinstance(source, str) else source[0]
    name = source_name(source)
    fingerprint = described.choices["fingerprint"]
    profile = {key: described.metrics.get(key) for key in ("requests", "users", "items")}
    dataset = Dataset(
        name, fingerprint[:16], "local", json.dumps({"uri": first}), profile=json.dumps(profile)
    )
    context = InputTag("mlflow.data.context", "training")
    tracker.client.log_inputs(run_id, [DatasetInput(dataset, [context])])
    tracker.tag(run_id, {"cellcache.input_fingerprint": fingerprint})


class RunLog:
    def __init__(self, attempt: Notes) -> None:
        self.attempt, self.notes = attempt, attempt.read()
        self.tracker = Tracker(attempt.params.tracking.experiment)
        self.name = run_name(attempt.dvc_experiment or attempt.out.name, attempt.params)

    def parent(self) -> str:
        attempt, note = self.attempt, self.notes[WHOLE]
        if not note.run_id:
            self._end_abandoned()
            tags = event_tags(attempt.out, "run")
            if experiment := attempt.dvc_experiment:
                tags["cellcache.dvc_experiment"] = experiment
            note.run_id = self.tracker.start(self.name, tags, None, note.started)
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
            link = f"{tracker.address}/{tracker.link()}"
            log.info("mlflow: logged %r. In the UI: %s", self.name, link)
        if promotes:
            promote(tracker, run_id, run, manifest, self.attempt.params.tracking)

    def _log_results(self, run_id: str, run: RunFolder, manifest: Manifest) -> None:
        tracker, records, figures = self.tracker, run.stage_records(), headline(run.path)
        description = of_run(tracker, run_id, manifest, figures)
        tracker.tag(run_id, state_tags(manifest) | {DESCRIPTION_TAG: description})
        tracker.log(run_id, figures)
        log_dataset(tracker, run_id, manifest, records["ingest"])
        for stage, record in records.items():
            if stage.startswith("forecast@"):
                record.choices["forecaster"] = stage.partition("@")[2]
            child = self._log_stage(stage, record, self.notes.get(stage))
            if "kept_epoch" in record.metrics:
                tracker.tag(child, {DESCRIPTION_TAG: of_training(record)})
        self._log_strategies(run, manifest)
        for file in REPORT_FILES:
            tracker.client.log_artifact(run_id, str(run.path / file))
        if manifest.forecaster:
            tracker.client.log_artifacts(run_id, str(run.model), "weights")
            log_model(tracker, run_id, run, manifest)

    def _log_strategies(self, run: RunFolder, manifest: Manifest) -> None:
        """The UI lists the latest start first, so the strategies' starts are set a moment
        apart, in the reverse of the order wanted. Each keeps its duration.
        """
        records = {name: _strategy_record(run, manifest, name) for name in manifest.kinds}

        def rank(name: str) -> tuple[bool, int, float]:
            kind = get_args(Kind).index(manifest.kinds[name])
            return name == manifest.deploy, -kind, records[name].metrics["hit_ratio"]

        replays = ("simulate@", "bounds")
        earlier = [note for task, note in self.notes.items() if not task.startswith(replays)]
        start = max(note.started for note in earlier)
        for name in sorted(records, key=rank):
            start += _START_STEP_SECONDS
            stage = f"simulate@{name}"
            note = self.notes.get(stage)
            if not note and manifest.kinds[name] == "bound":
                note = self.notes.get("bounds")
            self._log_stage(stage, records[name], note, start)

    def _log_stage(
        self, stage: str, record: Record, note: Note | None, start: float | None = None
    ) -> str:
        """Without a `note`, the stage's output is that of an earlier run."""
        if not note:
            ended = start or self.notes[WHOLE].started
            run_id = self._start_child(stage, ended, {"cellcache.reused": "true"})
        else:
            ended = note.ended or time.time()
            if start and not note.run_id:
                ended = min(start + ended - note.started, time.time())
            run_id = note.run_id or self._start_child(stage, start or note.started, {})
            unsent = {name: each for name, each in record.curves.items() if name not in note.sent}
            record = replace(record, curves=unsent)
        self.tracker.log(run_id, record)
        self.tracker.end(run_id, ended=ended)
        return run_id


def _strategy_record(run: RunFolder, manifest: Manifest, name: str) -> Record:
    outcome = run.outcome(name)
    choices = {"strategy": name.partition(":")[0], "kind": manifest.kinds[name]}
    if name in manifest.forecasters:
        choices["forecaster"] = manifest.forecasters[name] or "none"
    curves = outcome.record.curves | slot_curves(outcome.tables["slots"])
    return Record(outcome.record.metrics, curves, outcome.record.choices | choices)
