"""All stages in one command."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pyarrow as pa

from cellcache.datasets.store import load_trace
from cellcache.parallel import REQUESTS_WORTH_PROCESSES, parallel_map
from cellcache.pipeline.params import PathName, Source, load_params
from cellcache.pipeline.runs.folder import ALWAYS_WRITTEN, RunFolder, read_json
from cellcache.pipeline.runs.publishing import locked
from cellcache.pipeline.runs.writing import write_run
from cellcache.pipeline.stages.table import INGEST, STAGES, RunPlan, Task, Workspace
from cellcache.pipeline.tracking.attempt import Attempt
from cellcache.pipeline.workers import workers_for


def run(
    source: Source | None = None,
    *,
    out: PathName,
    params: PathName | None = None,
    overrides: Mapping[str, Any] | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
) -> dict[str, dict[str, float]]:
    """Run every stage on `source`, and write the run to the folder `out`.

    `source` is a path, a glob, an edition's name or a list of them. `params` is a YAML file, and
    `overrides` maps dotted keys to values. Many large files, and several macro cells, are spread
    over a Dask `scheduler` or over `workers` local processes, which also share the stages of a
    large log. Returns each strategy's metrics, as in `metrics.json`.
    """
    settings = load_params(params, overrides, source)
    run_plan = RunPlan.of(settings)
    with workers_for(scheduler, workers) as pool, locked(Path(out)) as folder:
        folder.refuse_to_overwrite(ALWAYS_WRITTEN)
        work = Workspace(folder.scratch, settings)
        with TemporaryDirectory(prefix="cellcache-") as notes:
            attempt = Attempt(Path(notes, "notes"), folder.path, settings)
            attempt.begin()
            with attempt.reporting_failure():
                attempt.live(lambda log: log.parent())
                _run_tasks(run_plan, work, attempt, is_local=not pool.remote)
                write_run(run_plan, work, folder.draft)
                folder.publish()
            attempt.finish(promotes=True)
        return read_json(RunFolder(folder.path).metrics)


def _run_task(work: Workspace, attempt: Attempt, task: Task) -> None:
    with attempt.task(str(task)):
        work.run(task)


def _run_tasks(run_plan: RunPlan, work: Workspace, attempt: Attempt, is_local: bool) -> None:
    run_task = partial(_run_task, work, attempt)
    run_task(INGEST)
    trace = load_trace(work.folder(INGEST))
    run_plan.check_against(trace)
    is_large, has_one_macro = len(trace) >= REQUESTS_WORTH_PROCESSES and is_local, not trace.parents
    del trace  # Each task loads its own, and may do so in another process.
    pa.default_memory_pool().release_unused()
    for tasks in run_plan.rounds()[1:]:
        apart = [t for t in tasks if is_large and (has_one_macro or not STAGES[t.stage].replays)]
        parallel_map(run_task, apart)
        for task in tasks:
            if task not in apart:
                run_task(task)
