"""Goes on from the end of a run: new requests, a retrained model, the next plan."""

import shutil
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cellcache.arrays import Ints
from cellcache.datasets.extension import append_placed, extend_trace
from cellcache.datasets.labels import positions
from cellcache.datasets.readers.rows import Rows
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
from cellcache.pipeline.runs.champions import Champions, earlier_versions
from cellcache.pipeline.runs.delivered import warn_if_short
from cellcache.pipeline.runs.folder import Event, Manifest, RunFolder, read_manifest
from cellcache.pipeline.runs.next_plan import read_standing, write_next
from cellcache.pipeline.runs.publishing import MANIFEST, OutputFolder, is_half_published, locked
from cellcache.pipeline.runs.rule_terms import RuleTerms
from cellcache.pipeline.tracking.mirror import mirror, reporting_failure
from cellcache.progress import log
from cellcache.records import Record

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
        fixed, ends = step.champions.fixed_rows(), [x.requests for x in step.manifest.history]
        return _take_in(
            step, *extend_trace(step.trace, sources, step.params, fixed, ends), fingerprints
        )


def take_in_served(
    folder: OutputFolder, rows: Rows, station: Ints, promised: float, mark: str
) -> dict[str, Any]:
    """An update with requests that `serve` has followed. The history names it by `mark`."""
    step = _Step(folder, {})
    with reporting_failure(folder.path, step.params.tracking, "update"):
        trace, record = append_placed(step.trace, rows, station, step.params)
        record.metrics["promised_hit_ratio"] = promised
        return _take_in(step, trace, record, [mark])


def _take_in(
    step: "_Step", trace: Trace, record: Record, fingerprints: Sequence[str]
) -> dict[str, Any]:
    folder, old, step.trace = step.folder, step.trace, trace
    record.metrics["added"] = added = len(step.trace) - len(old)
    if not added:
        log.info("update: the run already holds every usable request; nothing changes")
        mirror(folder.path, step.params.tracking)  # The last update may have died before it did.
        return {"version": step.manifest.version, **record.metrics}
    log.info("update: %s new requests", f"{added:,}")
    version, unchanged = step.manifest.version, int(record.metrics["unchanged_requests"])
    if unchanged < len(old):
        version = step.rewind(old, unchanged)
    if version == step.manifest.version:
        is_served = "promised_hit_ratio" in record.metrics
        record.metrics = step.follow_standing(len(old)) | record.metrics
        warn_if_short(record.metrics, step.terms().steered or is_served)
    else:  # The standing plan was made after these requests, so it cannot be judged by them.
        log.info("update: they overlap earlier updates, so it goes on from version %d", version)
    champion, demand = step.manifest.history[version - 1].champion, None
    if step.manifest.forecaster:
        demand, learned = refresh(
            step.trace, step.champions.folders[champion], step.params, folder.scratch
        )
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
        kept, champion = earlier_versions(step.run), step.manifest.champion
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
        self.champions = Champions.of(self.run, self.manifest)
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
        self.champions.keep_all_but(event.champion, self.draft)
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

    def rewind(self, old: Trace, row: int) -> int:
        """The trace differs from `old` from `row` on. Returns the version to go on from."""
        version = self.champions.version_before(row)
        if version < self.manifest.version:
            row = min(row, self.manifest.history[version - 1].requests)
        self.champions = self.champions.rewound(old, self.trace, row, self.folder.scratch / "kept")
        codes = positions(old.catalog.ids, self.trace.catalog.ids)
        self.held = replace(self.held, item=codes[self.held.item].astype(self.held.item.dtype))
        self.held = self.held.part(np.lexsort((self.held.item, self.held.station)))
        return version

    def _carry_over(self) -> None:
        written_anew = {MANIFEST, "report.html", "plots", "next", "model", "earlier-models"}
        written_anew |= {"trace"} if self.draft.trace.exists() else set()
        own = self.folder.own_files()
        self.folder.copy_to_draft({name for name in own if Path(name).parts[0] not in written_anew})


def _require_run(folder: Path) -> None:
    """Checked before locking, so that a mistyped folder is left untouched."""
    if not is_half_published(folder):
        read_manifest(folder)


def _params(manifest: Manifest, overrides: Mapping[str, Any]) -> Params:
    params = params_from(manifest.params, overrides)
    for key in flattened(overrides):
        if not any(f"{key}.".startswith(f"{section}.") for section in _OPEN_TO_CHANGE):
            raise InputError(
                f"Parameter {key} stays as the run set it. "
                f"An update can change only: {', '.join(_OPEN_TO_CHANGE)}."
            )
    return params
