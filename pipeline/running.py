"""All stages in one process."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cellcache.datasets.store import load_trace
from cellcache.datasets.trace import Trace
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
    """
    settings = load_params(params, overrides, source)
    lineup = Lineup.of(settings)
    with workers_for(scheduler, workers), locked(Path(out)) as folder:
        folder.refuse_to_overwrite(ALWAYS_WRITTEN)
        work = Workspace(folder.scratch)
        run_ingest(settings, work)
        trace = load_trace(work.trace)
        lineup.check_against(trace, settings)
        _run_models(trace, settings, lineup, work)
        for strategy in lineup.strategies:
            run_simulate(strategy.name, trace, settings, work)
        run_bounds(trace, settings, work)
        run_report(trace, settings, work, folder.draft)
        folder.publish()
        mirror(folder.path)
        return read_json(RunFolder(folder.path).metrics)


def _run_models(trace: Trace, settings: Params, lineup: Lineup, work: Workspace) -> None:
    if lineup.needs_training:
        from cellcache.pipeline.stages.train import run_train  # torch takes seconds to import

        run_train(trace, settings, work)
    for name in lineup.forecasters:
        run_forecast(name, trace, settings, work)
