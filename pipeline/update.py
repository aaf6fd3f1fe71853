"""Goes on from the end of a run: new requests, a retrained model, the next plan."""

import shutil
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cellcache.datasets.ingest import extend_trace
from cellcache.datasets.store import load_trace, save_trace
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.errors import InputError
from cellcache.evaluation.simulation import follow_standing, plan_next, score_stock
from cellcache.models.forecasting import load_forecaster
from cellcache.models.retraining import refresh
from cellcache.models.store import with_tail
from cellcache.pipeline.params import Params, PathName, Source, flattened, params_from, source_list
from cellcache.pipeline.report.page import write_report
from cellcache.pipeline.runs.delivered import warn_if_short
from cellcache.pipeline.runs.folder import Event, Manifest, RunFolder, read_manifest
from cellcache.pipeline.runs.next_plan import read_standing, write_next
from cellcache.pipeline.runs.publishing import MANIFEST, OutputFolder, is_half_published, locked
from cellcache.pipeline.runs.rule_terms import RuleTerms
from cellcache.pipeline.tracking.mirror import mirror, reporting_failure
from cellcache.progress import log
from cellcache.records import Record

EARLIER_MODELS_KEPT = 10
_OPEN_TO_CHANGE = ("reading", "fill", "tracking", "update.late", "catalog.file")


def update(
    source: Source,
    *,
    out: PathName,
    overrides: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Add the requests of `source` to the run in `out`, retrain, and write the next plan.

    `overrides` hold for this update alone. Returns its metrics; `added` is 0 if nothing was new.
    """
    _require_run(Path(out))
    with locked(Path(out)) as folder:
        return take_in(folder, source_list(source), overrides or {})


def take_in(
    folder: OutputFolder,
    sources: list[str],
    overrides: Mapping[str, Any],
    fingerprints: Sequence[str] = (),
) -> dict[str, Any]:
    step = _Step(folder, overrides)
    with reporting_failure(folder.path, step.params.tracking, "update"):
        return _take_in(step, sources, fingerprints)


def _take_in(step: "_Step", sources: list[str], fingerprints: Sequence[str]) -> dict[str, Any]:
    folder, known = step.folder, len(step.trace)
    step.trace, record = extend_trace(step.trace, sources, step.params)
    record.metrics["added"] = len(step.trace) - known
    if len(step.trace) == known:
        log.info("update: the run already holds every usable request; nothing changes")
        mirror(folder.path, step.params.tracking)  # The last update may have died before it did.
        return {"version": step.manifest.version, **record.metrics}
    log.info("update: %s new requests", f"{len(step.trace) - known:,}")
    record.metrics.update(step.follow_standing(known))
    warn_if_short(record.metrics, step.terms().steered)
    champion, demand = step.manifest.champion, None
    if step.manifest.forecaster:
        demand, learned = refresh(step.trace, step.run.model, step.params, folder.scratch)
        (folder.scratch / "model").rename(step.draft.model)
        record.metrics.update(learned.metrics)
        record.curves.update(learned.curves)
        record.choices.update(learned.choices)
        champion = step.manifest.version + 1 if learned.choices["promoted"] else champion
    save_trace(step.trace, step.draft.trace)
    event = Event(kind="update", requests=len(step.trace), champion=champion)
    return step.finish(event.model_copy(update={"sources": list(fingerprints)}), demand, record)


def rollback(*, out: PathName, to: int | None = None) -> dict[str, Any]:
    """Make an earlier model the champion of the run in `out` again, and plan with it.

    `to` is the model's version; by default the champion before this one. Returns the run's new
    `version`, its `champion`, and how many rows of the plan keep, fill and evict.
    """
    _require_run(Path(out))
    with locked(Path(out)) as folder:
        step = _Step(folder, {})
        kept, champion = _kept_versions(step.run), step.manifest.champion
        target = max((v for v in kept if v < champion), default=None) if to is None else to
        if target is None or target not in kept:
            others = f"Kept: {', '.join(map(str, kept))}." if kept else "No other is kept."
            wanted = "earlier model" if to is None else f"former champion of version {to}"
            raise InputError(f"{out} has no {wanted}. The champion is {champion}. {others}")
        shutil.copytree(step.run.earlier_models / str(target), step.draft.model)
        demand = load_forecaster(step.draft.model, step.trace).predict()
        event = Event(kind="rollback", requests=len(step.trace), champion=target)
        return step.finish(event, demand, Record())


class _Step:
    """From one version of a run to the next."""

    def __init__(self, folder: OutputFolder, overrides: Mapping[str, Any]) -> None:
        self.folder, self.started = folder, time.time()
        self.run, self.draft = RunFolder(folder.path), RunFolder(folder.draft)
        self.manifest = read_manifest(folder.path)
        if self.manifest.deploy is None:
            raise InputError(f"{folder.path} has no plan to go on from: it deployed no strategy.")
        self.strategy = self.manifest.deploy
        self.params = _params(self.manifest, overrides)
        self.trace: Trace = load_trace(self.run.trace)
        self.held = read_standing(folder.path, self.trace)
        self.capacity = self.run.capacity()
        self.choices = self.run.outcome(self.strategy).record.choices

    def terms(self) -> RuleTerms:
        return RuleTerms.of(self.trace, self.choices, self.params.reading)

    def follow_standing(self, first_row: int) -> dict[str, float]:
        """Take the caches through the new requests. Returns the plan's metrics and the stock's."""
        setting = (self.params, self.capacity)
        standing, self.held = follow_standing(
            self.strategy, self.trace, first_row, self.held, *setting, self.choices
        )
        stock = score_stock(self.trace, first_row, *setting)
        # A log tells whether the cache that a user asked had the item, and not where else it was.
        is_tiered = np.count_nonzero(self.capacity) > 1 and self.trace.station[first_row:].any()
        as_logged = "edge_hit_ratio" if is_tiered else "hit_ratio"
        return {
            **{f"standing_plan_{name}": value for name, value in standing.items()},
            "stock_origin_bytes": stock["origin_bytes"],
            "promised_hit_ratio": standing[as_logged],
            "stock_hit_ratio": stock[as_logged],
        }

    def finish(self, event: Event, demand: Outlook | None, record: Record) -> dict[str, Any]:
        capacity, choices = self.capacity, self.choices
        covering = demand and with_tail(demand, self.trace, int(capacity.sum()))
        planned = plan_next(
            self.strategy, self.trace, covering, self.held, self.params, capacity, choices
        )
        actions = write_next(self.draft.path, self.trace, self.held, planned, demand, self.terms())
        record.metrics.update({f"plan_{action}": count for action, count in actions.items()})
        self._keep_earlier_models(event.champion)
        self.manifest.history.append(event)
        path = self.draft.update_record(self.manifest.version)
        path.parent.mkdir(parents=True)
        record.save(path)
        self._carry_over()
        write_report(self.draft, self.manifest)
        self.manifest.write(self.draft.path)
        self.folder.publish()
        mirror(self.folder.path, self.params.tracking, self.started)
        return {"version": self.manifest.version, "champion": event.champion, **record.metrics}

    def _keep_earlier_models(self, champion: int) -> None:
        models = {v: self.run.earlier_models / str(v) for v in _kept_versions(self.run)}
        models[self.manifest.champion] = self.run.model
        newest_first = sorted(models.keys() - {champion}, reverse=True)
        for version in newest_first[:EARLIER_MODELS_KEPT]:
            shutil.copytree(models[version], self.draft.earlier_models / str(version))

    def _carry_over(self) -> None:
        written_anew = {MANIFEST, "report.html", "plots", "next", "model", "earlier-models"}
        written_anew |= {"trace"} if self.draft.trace.exists() else set()
        own = self.folder.own_files()
        self.folder.copy_to_draft({name for name in own if Path(name).parts[0] not in written_anew})


def _require_run(folder: Path) -> None:
    """Checked before locking, so that a mistyped folder is left untouched."""
    if not is_half_published(folder):
        read_manifest(folder)


def _kept_versions(run: RunFolder) -> list[int]:
    return sorted(int(path.name) for path in run.earlier_models.glob("*") if path.name.isdigit())


def _params(manifest: Manifest, overrides: Mapping[str, Any]) -> Params:
    params = params_from(manifest.params, overrides)
    for key in flattened(overrides):
        if not any(f"{key}.".startswith(f"{section}.") for section in _OPEN_TO_CHANGE):
            raise InputError(
                f"Parameter {key} stays as the run set it. "
                f"An update can change only: {', '.join(_OPEN_TO_CHANGE)}."
            )
    return params
