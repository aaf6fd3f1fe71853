"""All stages in one command."""

from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pyarrow as pa

from cellcache.columns import spilling_to
from cellcache.datasets.store import load_trace
from cellcache.parallel import Workers, is_light
from cellcache.pipeline.params import PathName, Source, load_params
from cellcache.pipeline.runs.folder import ALWAYS_WRITTEN, RunFolder, read_json
from cellcache.pipeline.runs.publishing import locked
from cellcache.pipeline.runs.writing import write_run
from cellcache.pipeline.stages.scheduling import Schedule
from cellcache.pipeline.stages.table import INGEST, RunPlan, Workspace
from cellcache.pipeline.stages.unused import warn_of_unused
from cellcache.pipeline.tracking.attempt import Attempt
from cellcache.pipeline.workers import workers_for

_REQUESTS_WORTH_HELPERS = 20_000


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
    `overrides` maps dotted keys to values. Files, stages and macro cells are spread over a Dask
    `scheduler` or over `workers` local processes. Returns each strategy's metrics, as in
    `metrics.json`.
    """
    settings = load_params(params, overrides, source)
    run_plan = RunPlan.of(settings)
    warn_of_unused([run_plan])
    with workers_for(scheduler, workers) as pool, locked(Path(out)) as folder:
        folder.refuse_to_overwrite(ALWAYS_WRITTEN)
        work = Workspace(folder.scratch, settings, is_temporary=True)
        with TemporaryDirectory(prefix="cellcache-") as notes:
            attempt = Attempt(Path(notes, "notes"), folder.path, settings)
            attempt.begin()
            with attempt.reporting_failure(), spilling_to(folder.draft):
                attempt.live(lambda log: log.parent())
                _run_tasks(run_plan, work, attempt, pool)
                write_run(run_plan, work, folder.draft)
                folder.publish()
            attempt.finish(promotes=True)
        return read_json(RunFolder(folder.path).metrics)


def _run_tasks(run_plan: RunPlan, work: Workspace, attempt: Attempt, workers: Workers) -> None:
    Schedule(work, [INGEST], attempt).run(None)
    trace = load_trace(work.folder(INGEST))
    run_plan.check_against(trace)
    is_shared = workers.remote or len(trace) >= _REQUESTS_WORTH_HELPERS
    by_macro_cell = bool(trace.parents) and (
        workers.remote or not is_light(len(trace), len(trace.macro_stations))
    )
    del trace  # Each task loads its own, and may do so in another process.
    pa.default_memory_pool().release_unused()
    # Tasks that spread their macro cells over the workers take turns.
    Schedule(work, run_plan.tasks()[1:], attempt).run(
        workers if is_shared and not by_macro_cell else None
    )
