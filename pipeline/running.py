"""All stages in one command."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from cellcache.datasets.store import load_trace
from cellcache.datasets.trace import Trace
from cellcache.models.forecasting import needs_training
from cellcache.parallel import REQUESTS_WORTH_PROCESSES, parallel_map
from cellcache.pipeline.lineup import Lineup
from cellcache.pipeline.params import Params, PathName, Source, load_params
from cellcache.pipeline.publishing import locked
from cellcache.pipeline.run_folder import ALWAYS_WRITTEN, RunFolder, read_json
from cellcache.pipeline.stages.forecast import run_forecast
from cellcache.pipeline.stages.ingest import run_ingest
from cellcache.pipeline.stages.report import run_report
from cellcache.pipeline.stages.simulate import run_bounds, run_simulate
from cellcache.pipeline.tracking.mirror import mirror
from cellcache.pipeline.workers import workers_for
from cellcache.pipeline.workspace import Workspace

_Stage = Callable[[Trace, Params, Workspace], None]


def run(
    source: Source | None = None,
    *,
    out: PathName,
    params: PathName | None = None,
    overrides: Mapping[str, Any] | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
) -> dict[str, dict[str, float]]:
    """Run every stage on `source`, write the run to `out`, and return its `metrics.json`.

    `params` is a YAML file, and `overrides` maps dotted keys to values. Many large files, and
    several macro cells, are spread over a Dask `scheduler` or over `workers` local processes.
    Those also share the stages of a large log.
    """
    settings = load_params(params, overrides, source)
    lineup = Lineup.of(settings)
    with workers_for(scheduler, workers) as pool, locked(Path(out)) as folder:
        folder.refuse_to_overwrite(ALWAYS_WRITTEN)
        work = Workspace(folder.scratch)
        run_ingest(settings, work)
        trace = load_trace(work.trace)
        lineup.check_against(trace, settings)
        large = len(trace) >= REQUESTS_WORTH_PROCESSES and not pool.remote
        # Several macro cells are spread over the workers within each replay instead.
        one_macro = not trace.parents
        del trace  # Each stage loads its own, and may do so in another process.
        pa.default_memory_pool().release_unused()
        _run_models(settings, lineup, work, apart=large)
        replays = [partial(run_simulate, strategy.name) for strategy in lineup.strategies]
        _run_stages([run_bounds, *replays], settings, work, apart=large and one_macro)
        run_report(load_trace(work.trace), settings, work, folder.draft)
        folder.publish()
        mirror(folder.path)
        return read_json(RunFolder(folder.path).metrics)


def _run_models(settings: Params, lineup: Lineup, work: Workspace, apart: bool) -> None:
    first: list[_Stage] = [_train] if lineup.needs_training else []
    after_training: list[_Stage] = []
    for name in lineup.forecasters:
        (after_training if needs_training(name) else first).append(partial(run_forecast, name))
    for stages in (first, after_training):
        _run_stages(stages, settings, work, apart)


def _run_stages(stages: list[_Stage], settings: Params, work: Workspace, apart: bool) -> None:
    """Stages that need nothing of each other; `apart`, in the local worker processes."""
    run_stage = partial(_run_stage, settings, work)
    list((parallel_map if apart else map)(run_stage, stages))


def _run_stage(settings: Params, work: Workspace, stage: _Stage) -> None:
    stage(load_trace(work.trace), settings, work)


def _train(trace: Trace, settings: Params, work: Workspace) -> None:
    from cellcache.pipeline.stages.train import run_train  # torch takes seconds to import

    run_train(trace, settings, work)
