"""A site's updates in MLflow: one run with a curve per figure, and a child for each update."""

import tempfile
from pathlib import Path

from cellcache.pipeline.params import TrackingSettings, params_from
from cellcache.pipeline.runs.folder import Manifest, RunFolder, read_manifest
from cellcache.pipeline.tracking.client import DESCRIPTION_TAG, Tracker
from cellcache.pipeline.tracking.descriptions import of_event, of_history
from cellcache.pipeline.tracking.notes import Notes
from cellcache.pipeline.tracking.registry import STATE_TAG, log_model, promote
from cellcache.pipeline.tracking.runs import (
    KIND_TAG,
    REPORT_FILES,
    VERSION_TAG,
    RunLog,
    end_in_failure,
    event_tags,
    folder_tag,
    log_dataset,
    state_tags,
)
from cellcache.progress import log
from cellcache.records import Record

_LATEST_TAG = "cellcache.latest_state"
_CURVES = ("drift_", "standing_plan_", "promised_", "logged_hit", "stock_", "added", "plan_fill")

_LARGEST_KEPT_PLAN_BYTES = 250_000
"""A plan of many URLs is as large as the trace. The history always has the latest."""


def log_latest(folder: Path, tracking: TrackingSettings, started: float | None) -> None:
    run, manifest = RunFolder(folder), read_manifest(folder)
    if manifest.version == 1:
        _log_first(folder, manifest, tracking)
        return
    tracker = Tracker(tracking.experiment)
    run_id = None if started else tracker.latest({STATE_TAG: manifest.state()})
    run_id = run_id or _log_event(tracker, run, manifest, started)
    promote(tracker, run_id, run, manifest, tracking)


def _log_first(folder: Path, manifest: Manifest, tracking: TrackingSettings) -> None:
    with tempfile.TemporaryDirectory() as notes:
        params = params_from(manifest.params, {"tracking": tracking.model_dump()})
        attempt = Notes(Path(notes), folder, params)
        attempt.begin()
        RunLog(attempt).finish(promotes=True)


def _log_event(tracker: Tracker, run: RunFolder, manifest: Manifest, started: float | None) -> str:
    kind, history = manifest.history[-1].kind, _history(tracker, run, manifest, started)
    tags = event_tags(run.path, kind) | state_tags(manifest)
    before = {STATE_TAG: manifest.state(manifest.version - 1)}
    if previous := tracker.latest(before | folder_tag(run.path)) or tracker.latest(before):
        tags["cellcache.previous_run"] = previous
    tags[DESCRIPTION_TAG] = of_event(tracker, history, previous)
    name = f"{run.path.name} {kind} {manifest.version}"
    with tracker.run(name, tags, history, started) as run_id:
        record = Record.load(run.update_record(manifest.version))
        tracker.log(run_id, record)
        if "fingerprint" in record.choices:
            log_dataset(tracker, run_id, manifest, record)
        if (plan := run.path / "next/plan.csv").stat().st_size <= _LARGEST_KEPT_PLAN_BYTES:
            tracker.client.log_artifact(run_id, str(plan))
        if manifest.forecaster:
            log_model(tracker, run_id, run, manifest)
    for file in REPORT_FILES:  # Each report covers the earlier updates, and replaces the last.
        tracker.client.log_artifact(history, str(run.path / file))
    log.info("mlflow: logged %r", name)
    return run_id


def log_failure(
    folder: Path, tracking: TrackingSettings, kind: str, started: float, error: BaseException
) -> None:
    tracker, manifest = Tracker(tracking.experiment), read_manifest(folder)
    history = _history(tracker, RunFolder(folder), manifest, started)
    name = f"{folder.name} {kind} {manifest.version + 1} (not made)"
    end_in_failure(tracker, tracker.start(name, event_tags(folder, kind), history, started), error)


def _history(tracker: Tracker, run: RunFolder, manifest: Manifest, started: float | None) -> str:
    """The site's history, brought up to date. A folder that was moved goes on with its own."""
    ours, here = {KIND_TAG: "history", "cellcache.origin": manifest.origin}, folder_tag(run.path)
    run_id, logged = None, 1
    for found in (*tracker.search(ours | here), *tracker.search(ours)):
        version = int(found.data.tags[VERSION_TAG])
        if version <= manifest.version and found.data.tags[_LATEST_TAG] == manifest.state(version):
            run_id, logged = found.info.run_id, version
            break
    tags = ours | here | {VERSION_TAG: str(manifest.version), _LATEST_TAG: manifest.state()}
    if not run_id:
        tags["mlflow.source.name"] = "cellcache update"
        run_id = tracker.start(f"{run.path.name} history", tags, None, started)
        tracker.tag(run_id, {DESCRIPTION_TAG: of_history(tracker, run_id)})
        log_dataset(tracker, run_id, manifest, run.stage_records()["ingest"])
    tracker.log(run_id, _curves(run, manifest, range(logged + 1, manifest.version + 1)))
    tracker.tag(run_id, tags)
    tracker.end(run_id)
    return run_id


def _curves(run: RunFolder, manifest: Manifest, versions: range) -> Record:
    curves: dict[str, list[tuple[int, float]]] = {}
    for version in versions:
        path, champion = run.update_record(version), manifest.history[version - 1].champion
        metrics = Record.load(path).metrics if path.exists() else {}
        points = {name: value for name, value in metrics.items() if name.startswith(_CURVES)}
        points |= {"promoted": float(champion == version), "champion": champion}
        for name, value in points.items():
            curves.setdefault(name, []).append((version, value))
    return Record(curves=curves)
