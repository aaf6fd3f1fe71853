"""Runs a sweep: the shared stages first, then the points, skipping whatever is already there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from cellcache.datasets.sources import fingerprint, source_files
from cellcache.errors import InputError
from cellcache.models.forecasting import needs_training
from cellcache.parallel import Workers
from cellcache.pipeline.imports import code_digest
from cellcache.pipeline.params import PathName, Source, load_params
from cellcache.pipeline.publishing import SEAL, locked
from cellcache.pipeline.run_folder import read_json
from cellcache.pipeline.stages.ingest import run_ingest
from cellcache.pipeline.sweep.jobs import FIGURES, Job, run_jobs
from cellcache.pipeline.sweep.points import Point, grid_points, shown
from cellcache.pipeline.sweep.results import cache_needed, write_results
from cellcache.pipeline.sweep.store import PointStore
from cellcache.pipeline.tracking.mirror import guarded
from cellcache.pipeline.workers import workers_for
from cellcache.progress import log


@dataclass(frozen=True)
class Sweep:
    table: pd.DataFrame
    """A row per point and strategy."""
    cache_needed: pd.DataFrame
    """The capacity at which each strategy reaches each target; empty if sizes were not swept."""
    failed: dict[str, str]
    """The label of each point that failed, and why."""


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

    Called again with the same `out`, it does only what is missing. `targets` are hit ratios.
    """
    base = load_params(params, overrides, source)
    points = grid_points(base, grid)
    if not all(0 < target <= 1 for target in targets):
        raise InputError(f"Targets are hit ratios between 0 and 1, not {list(targets)}.")
    if Path(out, SEAL).exists():
        raise InputError(f"{out} holds a run. Give the sweep a folder of its own.")
    with workers_for(scheduler, workers) as pool, locked(Path(out)) as folder:
        folder.refuse_to_overwrite({"table.csv", "cache-needed.csv"})
        stores = _stores(points, folder.path / ".cellcache-stages")
        errors = _run_missing(points, stores, pool)
        rows, failed = _collect(points, stores, errors)
        table, keys = pd.DataFrame(rows), list(dict.fromkeys(k for p in points for k in p.values))
        result = Sweep(table, cache_needed(table, keys, targets), failed)
        write_results(table, result.cache_needed, keys, folder.draft)
        folder.publish()

        def log_it() -> None:
            from cellcache.pipeline.tracking.batches import log_sweep

            log_sweep(folder.path, base, points, table)

        guarded(log_it, base.tracking, folder.path)
    return result


def _stores(points: list[Point], root: Path) -> list[PointStore]:
    hashed = cache(fingerprint)
    return [
        PointStore(root, p.params, " ".join([code_digest(), *map(hashed, source_files(p.params))]))
        for p in points
    ]


def _run_missing(points: list[Point], stores: list[PointStore], pool: Workers) -> dict[Path, str]:
    """Returns the error behind each folder that could not be made."""
    todo = [(p, s) for p, s in zip(points, stores, strict=True) if not s.figures.exists()]
    log.info("sweep: %d points, %d already done", len(points), len(points) - len(todo))
    errors = _ingest({store.trace: store for _, store in todo})
    levels = (
        [Job("train", s) for p, s in todo if any(map(needs_training, p.forecasters))],
        [Job("forecast", s, (name,)) for p, s in todo for name in p.forecasters],
        [Job("point", s, p.forecasters) for p, s in todo],
    )
    for level in levels:
        missing = {job.output: job for job in level if not job.output.exists()}
        for output, job in missing.items():
            if causes := [errors[path] for path in job.inputs if path in errors]:
                errors[output] = causes[0]
        ready = [job for output, job in missing.items() if output not in errors]
        for done, (job, error) in enumerate(run_jobs(ready, pool), start=1):
            log.info("sweep: %s %d of %d%s", job.stage, done, len(ready), " failed" * bool(error))
            if error:
                known = isinstance(error, InputError)
                errors[job.output] = str(error) if known else f"{type(error).__name__}: {error}"
    return errors


def _ingest(stores: Mapping[Path, PointStore]) -> dict[Path, str]:
    errors = {}
    for trace, store in stores.items():
        try:
            if not trace.exists():
                run_ingest(store.params, store)
        except InputError as error:
            errors[trace] = str(error)
    if errors and not any(path.exists() for path in stores):
        raise InputError(next(iter(errors.values())))
    return errors


def _collect(
    points: list[Point], stores: list[PointStore], errors: Mapping[Path, str]
) -> tuple[list[dict[str, Any]], dict[str, str]]:
    rows, failed = [], {}
    for number, (point, store) in enumerate(zip(points, stores, strict=True), start=1):
        values = {"point": number} | {key: shown(value) for key, value in point.values.items()}
        if store.figures.exists():
            rows += [values | row | {"error": ""} for row in read_json(store.figures / FIGURES)]
        else:
            failed[point.label] = errors[store.figures]
            rows.append(values | {"error": errors[store.figures]})
    return rows, failed
