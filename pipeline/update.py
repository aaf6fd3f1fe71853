"""Goes on from the end of a run: new requests, a retrained model, the next plan."""

import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cellcache.columns import spilling_to
from cellcache.datasets.expiry.knowledge import with_learned
from cellcache.datasets.extension import append_placed, extend_trace, same_key
from cellcache.datasets.labels import positions
from cellcache.datasets.renumbering import new_codes, without_expired
from cellcache.datasets.settings import parse_moment
from cellcache.datasets.slots import iso
from cellcache.datasets.store import load_trace, save_extended
from cellcache.datasets.strays import count_requests, redated, stuck_row
from cellcache.datasets.summary import describe_trace
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.errors import InputError
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.simulation import cover_bytes, follow_standing, plan_next, score_stock
from cellcache.files import link_or_copy
from cellcache.models.forecasting import load_forecaster
from cellcache.models.retraining import refresh
from cellcache.models.storage.store import with_tail
from cellcache.pipeline.params import Params, PathName, Source, flattened, params_from, source_list
from cellcache.pipeline.report.page import write_report
from cellcache.pipeline.runs.champions import Champions, earlier_versions
from cellcache.pipeline.runs.delivered import warn_if_short
from cellcache.pipeline.runs.folder import PLAN_TIME, Event, Manifest, RunFolder, read_manifest
from cellcache.pipeline.runs.learned import forget_lifetimes, noted_lifetimes
from cellcache.pipeline.runs.next_plan import read_standing, write_next
from cellcache.pipeline.runs.publishing import MANIFEST, OutputFolder, is_half_published, locked
from cellcache.pipeline.runs.rule_terms import RuleTerms
from cellcache.pipeline.runs.stuck import first_time, is_in_the_future, repair_advice
from cellcache.pipeline.serve.journal import Checkpoint, Journal, journal_of
from cellcache.pipeline.serve.seen import seen_by_serve, updated_until
from cellcache.pipeline.tracking.mirror import mirror, reporting_failure
from cellcache.pipeline.workers import workers_for
from cellcache.progress import log
from cellcache.records import Record
from cellcache.units import parse_seconds

_ALWAYS_RENEWED = {
    MANIFEST,
    PLAN_TIME,
    "report.html",
    "plots",
    "next",
    "model",
    "state",
    "earlier-models",
}
_OPEN_TO_CHANGE = ("reading", "fill", "tracking", "update.late", "update.keep", "catalog.file")


def update(
    source: Source,
    *,
    out: PathName,
    overrides: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Add the requests of `source` to the run in `out`, retrain, and write the next plan.

    `overrides` hold for this update alone. Returns its metrics; `added` is 0 if nothing was new.
    A log whose requests can be neither found in the run nor added to it is refused.
    """
    _require_run(Path(out))
    run = Path(out).resolve()
    # What `serve` has followed is left out of `source`, so it has to be in the run.
    with locked(run):
        journal = journal_of(run, read_manifest(run))
    if journal and (checkpoint := journal.latest()):
        take_in_served(run, journal, checkpoint)
    with locked(Path(out)) as folder:
        return take_in(folder, source_list(source), overrides or {}, must_use_log=True)


def take_in(
    folder: OutputFolder,
    sources: list[str],
    overrides: Mapping[str, Any],
    fingerprints: Sequence[str] = (),
    must_use_log: bool = False,
) -> dict[str, Any]:
    step = _Step(folder, overrides)
    with step.updating():
        ends = [event.requests - step.trace.expired for event in step.manifest.history]
        key = same_key(step.trace, step.params)
        served = partial(seen_by_serve, step.run, step.manifest, step.trace, key)
        fixed_rows = step.champions.fixed_rows()
        trace, record = extend_trace(step.trace, sources, step.params, fixed_rows, ends, served)
        del served  # It would keep the former trace in memory.
        _check_clock(step, record.metrics)
        if must_use_log:
            _check_used(step, record.metrics)
        return _take_in(step, trace, record, fingerprints)


def _check_clock(step: "_Step", metrics: Mapping[str, float]) -> None:
    """A log that goes back in time may show that the run's last dates are wrong."""
    late = int(metrics.get("dropped_late", 0))
    goes_back = late or metrics.get("unchanged_requests", np.inf) < len(step.trace)
    if not (goes_back or is_in_the_future(step.run, step.trace)):
        return
    if advice := repair_advice(step.run, step.trace):
        if late > metrics["new_requests"]:
            raise InputError(f"{count_requests(late)} came too late for the run. {advice}")
        log.warning("%s", advice)


def _check_used(step: "_Step", metrics: Mapping[str, float]) -> None:
    if metrics["new_requests"]:
        return
    refused = int(metrics.get("dropped_late", 0) + metrics.get("dropped_stray", 0))
    advice = ""
    if "last_dropped_late" in metrics:
        advice = repair_advice(step.run, step.trace, metrics["last_dropped_late"])
    if advice or (refused and "dropped_duplicate" not in metrics):
        raise InputError(
            f"Nothing was added: {count_requests(refused)} came too late for the run, or with a "
            f"stray date. The run ends at {iso(step.trace.time[-1])}. "
            + (advice or "Give the log that follows it, or make a new run of all the logs.")
        )


def take_in_served(run: Path, journal: Journal, checkpoint: Checkpoint) -> dict[str, Any]:
    """An update with the requests that `serve` has followed. Empty if the run has them all."""
    with locked(run) as folder:
        folded = checkpoint.folded_into(read_manifest(run))
        served = journal.read(folded, checkpoint.part)
        if not len(served):
            return {}
        step = _Step(folder, {})
        with step.updating():
            until = updated_until(step.run, step.manifest)
            trace, record = append_placed(
                step.trace, served.rows, served.station, step.params, until
            )
            if len(trace) == len(step.trace):
                return {}
            record.metrics["promised_hit_ratio"] = float(served.promised.mean())
            keys_file = step.draft.served_lines(step.manifest.version + 1)
            keys_file.parent.mkdir(parents=True)
            np.save(keys_file, journal.line_keys(folded, checkpoint.part))
            return _take_in(step, trace, record, [checkpoint.mark], is_served=True)


def _take_in(
    step: "_Step",
    trace: Trace,
    record: Record,
    fingerprints: Sequence[str],
    is_served: bool = False,
) -> dict[str, Any]:
    folder, old, step.trace = step.folder, step.trace, trace
    record.metrics["added"] = added = len(step.trace) - len(old)
    if not added:
        log.info("update: the run already holds every usable request; nothing changes")
        mirror(folder.path, step.params.tracking)  # The last update may have died before it did.
        return {"version": step.manifest.version, **describe_trace(old).metrics, **record.metrics}
    log.info("update: %s new requests", f"{added:,}")
    step.learn_lifetimes()
    version, unchanged = step.manifest.version, int(record.metrics["unchanged_requests"])
    if unchanged < len(old):
        version = step.rewind(old, unchanged)
    if version == step.manifest.version:
        record.metrics = step.follow_standing(len(old)) | record.metrics
        warn_if_short(record.metrics, step.terms().steered or is_served)
    else:  # The standing plan was made after these requests, so it cannot be judged by them.
        log.info("update: they overlap earlier updates, so it goes on from version %d", version)
    del old
    step.expire(added)
    described = describe_trace(step.trace)
    record.metrics, record.choices = described.metrics | record.metrics, described.choices
    champion, demand = step.manifest.history[version - 1].champion, None
    step.save_trace(unchanged)
    if step.manifest.forecaster:
        standing = step.champions.folders[champion]
        demand, learned = refresh(step.trace, standing, step.params, folder.draft, step.run.state)
        record.metrics.update(learned.metrics)
        record.curves.update(learned.curves)
        record.choices.update(learned.choices)
        champion = step.manifest.version + 1 if learned.choices["promoted"] else champion
    event = Event(kind="update", requests=step.requests, champion=champion)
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
        if step.run.state.exists():
            shutil.copytree(step.run.state, step.draft.state, copy_function=link_or_copy)
        demand = load_forecaster(step.draft.model, step.trace).predict()
        event = Event(kind="rollback", requests=step.requests, champion=target)
        return step.finish(event, demand, Record())


def repair(*, out: PathName, after: str | None = None) -> dict[str, Any]:
    """Put back the clock of the run in `out`, which stray dates have moved ahead, and plan anew.

    The requests with such dates stay, and get the time of the last sound one. `after` is a date
    from which on all are wrong; by default they are found as in a log. Returns the run's `version`,
    how many requests were `redated`, and the metrics of its trace and plan.
    """
    _require_run(Path(out))
    with locked(Path(out)) as folder:
        step = _Step(folder, {})
        old = step.trace
        row = stuck_row(old, first_time(step.run))
        if after is not None:
            moment = parse_moment(after, step.params.reading.timezone)
            row = int(np.searchsorted(old.time, moment, "right"))
            if not row and not old.expired:
                raise InputError(f"The whole run is later than {after}. Give a later date.")
        if row is None or row == len(old):
            log.info("repair: the run ends at %s, and has no stray dates", iso(old.time[-1]))
            return {"version": step.manifest.version, "redated": 0}
        # If the strays have expired all else, the earliest date lets every log be given again.
        date = float(old.time[row - 1]) if row else first_time(step.run)
        log.info("repair: dating %s back to %s", count_requests(len(old) - row), iso(date))
        with step.updating("repair"):
            step.trace = redated(old, row, date)
            step.save_trace(row)
            demand = None
            if step.manifest.forecaster:  # Its stored counts have the wrong dates, and are left.
                shutil.copytree(step.run.model, step.draft.model)
                demand = load_forecaster(step.draft.model, step.trace).predict()
            record = describe_trace(step.trace)
            record.metrics["redated"] = len(old) - row
            event = Event(kind="repair", requests=step.requests, champion=step.manifest.champion)
            return step.finish(event, demand, record)


class _Step:
    """From one version of a run to the next."""

    def __init__(self, folder: OutputFolder, overrides: Mapping[str, Any]) -> None:
        self.folder, self.started = folder, time.time()
        self.run, self.draft = RunFolder(folder.path), RunFolder(folder.draft)
        self.manifest = read_manifest(folder.path)
        if self.manifest.deploy is None:
            why = (
                "it deployed no strategy" if self.manifest.item_share == 1 else "it is a quick look"
            )
            raise InputError(f"{folder.path} has no plan to go on from: {why}.")
        self.strategy = self.manifest.deploy
        self.params = _params(self.manifest, overrides)
        self.trace: Trace = load_trace(self.run.trace)
        self.held = read_standing(folder.path, self.trace)
        self.champions = Champions.of(self.run, self.manifest)
        self.capacity = self.run.capacity()
        self.choices = self.run.outcome(self.strategy).record.choices
        self._saving: Future[None] | None = None
        self._learned: dict[str, float] = {}

    @property
    def requests(self) -> int:
        return self.trace.expired + len(self.trace)

    @contextmanager
    def updating(self, kind: str = "update") -> Iterator[None]:
        with (
            reporting_failure(self.folder.path, self.params.tracking, kind),
            spilling_to(self.folder.draft),
            workers_for(None, None),
            ThreadPoolExecutor(1) as self._thread,
        ):
            yield

    def save_trace(self, same_rows: int) -> None:
        """On another thread, as the retraining takes only one core."""
        given = (self.trace, self.draft.trace, self.run.trace, same_rows)
        self._saving = self._thread.submit(save_extended, *given)

    def learn_lifetimes(self) -> None:
        """Take in what `warm` and `serve` have noted since the last update."""
        self._learned = noted_lifetimes(self.run.path)
        self.trace = with_learned(self.trace, self._learned, self.params.expiry)

    def expire(self, added: int) -> None:
        """Drop the requests that are older than `update.keep`, with their users and items."""
        keep, before = self.params.update.keep, self.trace
        if keep and (after := without_expired(before, parse_seconds(keep), self.held.item, added)):
            self.champions = self.champions.after_expiry(
                before, after, self.folder.scratch / "shifted"
            )
            item = new_codes(after.codes.items, len(before.catalog))[self.held.item]
            self.trace, self.held = after.trace, replace(self.held, item=item)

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
        cover = cover_bytes(resolve_strategy(self.strategy, self.params.options), capacity)
        covering = demand and with_tail(demand, self.trace, cover)
        planned = plan_next(
            self.strategy, self.trace, covering, self.held, self.params, capacity, choices
        )
        actions = write_next(self.draft.path, self.trace, self.held, planned, demand, self.terms())
        record.metrics.update({f"plan_{action}": count for action, count in actions.items()})
        self.champions.keep_all_but(event.champion, self.draft)
        self.manifest.history.append(event)
        path = self.draft.update_record(self.manifest.version)
        path.parent.mkdir(parents=True, exist_ok=True)
        record.save(path)
        if self._saving:
            self._saving.result()
        self._carry_over()
        write_report(self.draft, self.manifest)
        self.manifest.write(self.draft.path)
        self.folder.publish()
        forget_lifetimes(self.run.path, self._learned)
        mirror(self.folder.path, self.params.tracking, self.started)
        return {"version": self.manifest.version, "champion": event.champion, **record.metrics}

    def rewind(self, old: Trace, row: int) -> int:
        """The trace differs from `old` from `row` on. Returns the version to go on from."""
        version = self.champions.version_before(row, old.expired)
        if version < self.manifest.version:
            row = min(row, self.manifest.history[version - 1].requests - old.expired)
        self.champions = self.champions.rewound(old, self.trace, row, self.folder.scratch / "kept")
        codes = positions(old.catalog.ids, self.trace.catalog.ids)
        self.held = replace(self.held, item=codes[self.held.item].astype(self.held.item.dtype))
        self.held = self.held.part(np.lexsort((self.held.item, self.held.station)))
        return version

    def _carry_over(self) -> None:
        written_anew = _ALWAYS_RENEWED | ({"trace"} if self.draft.trace.exists() else set())
        own = self.folder.own_files() - {
            path.relative_to(self.run.path).as_posix()
            for version, event in enumerate(self.manifest.history, 1)
            if event.requests <= self.trace.expired
            for path in (self.run.update_record(version), self.run.served_lines(version))
        }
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
