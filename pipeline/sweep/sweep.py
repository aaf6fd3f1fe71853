"""Runs a sweep: the shared stages first, then the points, skipping whatever is already there."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from cellcache.datasets.readers.sources import fingerprint, source_files
from cellcache.datasets.store import load_trace
from cellcache.errors import InputError
from cellcache.evaluation.check import check_replay
from cellcache.parallel import Workers
from cellcache.pipeline.params import Params, PathName, Source, load_params
from cellcache.pipeline.runs.check import describe_check, larger_cache_note
from cellcache.pipeline.runs.publishing import MANIFEST, locked
from cellcache.pipeline.stages.functions import RECORD
from cellcache.pipeline.stages.table import INGEST, STAGES, Task
from cellcache.pipeline.stages.unused import warn_of_unused
from cellcache.pipeline.sweep.jobs import Job, SweepWorkspace, code_of, run_jobs
from cellcache.pipeline.sweep.points import GridPoint, grid_points, shown
from cellcache.pipeline.sweep.results import cache_needed, warn_of_idle_seeds, write_results
from cellcache.pipeline.tracking.mirror import guarded
from cellcache.pipeline.workers import workers_for
from cellcache.progress import log
from cellcache.records import Record


@dataclass(frozen=True)
class Sweep:
    table: pd.DataFrame
    """A row per point and strategy."""
    cache_needed: pd.DataFrame
    """The capacity at which each strategy reaches each target; empty if sizes were not swept."""
    failed: dict[str, str]
    """The label of each point that failed, and why."""
    check: str = ""
    """How the replay of the user's own cache fits the logged hits, if sizes were swept."""


def sweep(
    source: Source | None = None,
    *,
    out: PathName,
    grid: Mapping[str, Sequence[Any]],
    params: PathName | None = None,
    overrides: Mapping[str, Any] | None = None,
    targets: Sequence[float] = (),
    scheduler: str | None = None,
    workers: int | None = None,
) -> Sweep:
    """Run every combination of the values in `grid`, and write a table with plots to `out`.

    `grid` maps dotted keys to their values, and `targets` are hit ratios for which the cache that
    is needed is found. The other arguments are as for `run`. Called again with the same `out`, it
    does only what is missing. Returns the table, the caches needed and the points that failed.
    """
    base, started = load_params(params, overrides, source), time.time()
    points = grid_points(base, grid)
    if not all(0 < target <= 1 for target in targets):
        raise InputError(f"Targets are hit ratios between 0 and 1, not {list(targets)}.")
    if Path(out, MANIFEST).exists():
        raise InputError(f"{out} holds a run. Give the sweep a folder of its own.")
    warn_of_unused([point.run_plan for point in points])
    with workers_for(scheduler, workers) as pool, locked(Path(out)) as folder:
        folder.refuse_to_overwrite({"table.csv", "cache-needed.csv"})
        works = _workspaces(points, folder.path / ".cellcache-stages")
        errors = _run_missing(points, works, pool)
        rows, failed = _collect(points, works, errors)
        table, keys = pd.DataFrame(rows), list(dict.fromkeys(k for p in points for k in p.values))
        needed = cache_needed(table, keys, targets)
        check = _check(base, works, folder.draft) if len(needed) else ""
        result = Sweep(table, needed, failed, check)
        write_results(table, result.cache_needed, keys, folder.draft)
        folder.publish()
        warn_of_idle_seeds(table, keys)

        def log_it() -> None:
            from cellcache.pipeline.tracking.experiments import log_sweep

            log_sweep(folder.path, base, points, table, started)

        guarded(log_it, base.tracking, folder.path)
    return result


def _check(base: Params, works: list[SweepWorkspace], out: Path) -> str:
    """The user's own cache has the sizes and settings that the grid starts from."""
    work = next(work for work in works if work.folder(INGEST).exists())
    sizes = {name: getattr(base.network, name) for name in ("cell_cache", "macro_cache")}
    network = work.params.network.model_copy(update=sizes)
    own = work.params.model_copy(update={"network": network, "stock": base.stock})
    if not (check := check_replay(load_trace(work.folder(INGEST)), own)):
        return ""
    check.save(out / "check.json")
    if not check.choices["agrees"]:
        log.warning("The replay does not fit your log, so the sizes that it names are no promise.")
    return f"{describe_check(check)} {larger_cache_note(check)}".strip()


def _workspaces(points: list[GridPoint], root: Path) -> list[SweepWorkspace]:
    hashed = cache(fingerprint)
    known_code: dict[tuple[Task, str], str] = {}
    works = []
    for point in points:
        code = {}
        for task in point.run_plan.tasks():
            key = (task, repr(point.params.options))  # An option may name a file.
            if key not in known_code:
                known_code[key] = code_of(task, point.params)
            code[task] = known_code[key]
        sources = " ".join(map(hashed, source_files(point.params)))
        works.append(SweepWorkspace(root, point.params, code, sources))
    return works


def _run_missing(
    points: list[GridPoint], works: list[SweepWorkspace], pool: Workers
) -> dict[Path, str]:
    """Returns the error behind each folder that could not be made."""
    rounds = [point.run_plan.rounds() for point in points]
    done = sum(
        all(w.folder(t).exists() for t in chain(*own)) for w, own in zip(works, rounds, strict=True)
    )
    log.info("sweep: %d points, %d already done", len(points), done)
    errors = _ingest({work.folder(INGEST): work for work in works})
    for tasks in list(zip_longest(*rounds, fillvalue=[]))[1:]:
        jobs = _jobs(zip(works, tasks, strict=True), errors)
        for number, (job, error) in enumerate(run_jobs(jobs, pool), start=1):
            log.info("sweep: job %d of %d%s", number, len(jobs), " failed" * bool(error))
            if error:
                text = (
                    str(error)
                    if isinstance(error, InputError)
                    else f"{type(error).__name__}: {error}"
                )
                errors |= {output: text for output in job.outputs if not output.exists()}
    return errors


def _jobs(
    wanted: Iterable[tuple[SweepWorkspace, list[Task]]], errors: dict[Path, str]
) -> list[Job]:
    """The missing tasks, each once. One whose input failed gets that error instead."""
    jobs, claimed = [], set(errors)
    for work, tasks in wanted:
        replays = []
        for task in tasks:
            job, output = Job(work, (task,)), work.folder(task)
            if output in claimed or output.exists():
                continue
            claimed.add(output)
            if causes := [errors[path] for path in sorted(job.inputs) if path in errors]:
                errors[output] = causes[0]
            elif STAGES[task.stage].replays:
                replays.append(task)
            else:
                jobs.append(job)
        # A point's replays go together, so that its trace travels to a worker once.
        jobs += [Job(work, tuple(replays))] if replays else []
    return jobs


def _ingest(works: Mapping[Path, SweepWorkspace]) -> dict[Path, str]:
    errors = {}
    for trace, work in works.items():
        try:
            if not trace.exists():
                work.run(INGEST)
        except InputError as error:
            errors[trace] = str(error)
    if errors and not any(path.exists() for path in works):
        raise InputError(next(iter(errors.values())))
    return errors


def _collect(
    points: list[GridPoint], works: list[SweepWorkspace], errors: Mapping[Path, str]
) -> tuple[list[dict[str, Any]], dict[str, str]]:
    rows: list[dict[str, Any]] = []
    failed = {}
    for number, (point, work) in enumerate(zip(points, works, strict=True), start=1):
        values: dict[str, Any] = {"point": number} | {
            key: shown(value) for key, value in point.values.items()
        }
        folders = map(work.folder, point.run_plan.tasks())
        if cause := next((errors[folder] for folder in folders if folder in errors), None):
            failed[point.label] = cause
            rows.append(values | {"error": cause})
            continue
        for name, (kind, folder) in point.run_plan.results(work).items():
            metrics = Record.load(folder / RECORD).metrics
            rows.append(values | {"strategy": name, "kind": kind, **metrics, "error": ""})
    return rows, failed
