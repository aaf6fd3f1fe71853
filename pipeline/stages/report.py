"""The other stages' results to the files of a run. It computes no figure of its own."""

import json
import shutil
from importlib.metadata import version
from pathlib import Path

from cellcache.datasets.trace import Trace
from cellcache.evaluation.network import resolve_capacity
from cellcache.evaluation.outcome import Outcome
from cellcache.models.forecast_store import Forecast
from cellcache.pipeline.lineup import Lineup
from cellcache.pipeline.manifest import Event, Manifest, folder_digest
from cellcache.pipeline.next_plan import write_next
from cellcache.pipeline.params import Params
from cellcache.pipeline.report.page import write_report
from cellcache.pipeline.run_folder import RunFolder, write_json
from cellcache.pipeline.workspace import RECORD, Workspace
from cellcache.placement.contents import Contents
from cellcache.placement.network import MACRO
from cellcache.progress import log


def run_report(trace: Trace, params: Params, work: Workspace, folder: Path) -> None:
    """Fill the empty `folder` with a whole run."""
    log.info("report: writing the run")
    run, lineup = RunFolder(folder), Lineup.of(params)
    results = {strategy.name: work.outcome(strategy.name) for strategy in lineup.strategies}
    results |= {bound.name: bound for bound in sorted(work.bounds.iterdir())}
    kinds = dict.fromkeys(results, "bound") | {each.name: each.kind for each in lineup.strategies}
    shutil.copytree(work.trace, run.trace, ignore=shutil.ignore_patterns(RECORD))
    _write_network(run, trace, params)
    _copy_records(run, lineup, work)
    _copy_results(run, results)
    _write_deployment(run, trace, lineup, work)
    stored = params.model_dump(mode="json")
    manifest = Manifest(
        written_by=version("cellcache"),
        origin=folder_digest(folder, salt=json.dumps(stored)),
        params=stored,
        kinds=kinds,
        deploy=lineup.deployed.name if lineup.deployed else None,
        forecaster=lineup.deployed.forecaster if lineup.deployed else None,
        history=[Event(kind="run", requests=len(trace), champion=1)],
    )
    write_report(run, manifest)
    manifest.seal(folder)


def _write_network(run: RunFolder, trace: Trace, params: Params) -> None:
    capacity = resolve_capacity(trace, params).tolist()
    caches = [
        {
            "name": trace.stations[at],
            "tier": "macro" if at == parent else "small",
            "capacity": capacity[at],
            "macro": trace.stations[parent],
        }
        for at, parent in enumerate(trace.parents or [MACRO] * len(capacity))
    ]
    write_json(run.network, {"cooperate": params.network.cooperate, "caches": caches})


def _copy_records(run: RunFolder, lineup: Lineup, work: Workspace) -> None:
    stages = {"ingest": work.trace} | ({"train": work.trained} if lineup.needs_training else {})
    stages |= {f"forecast@{name}": work.forecast(name) for name in lineup.forecasters}
    for stage, source in stages.items():
        run.stage_record(stage).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source / RECORD, run.stage_record(stage))


def _copy_results(run: RunFolder, results: dict[str, Path]) -> None:
    figures = {}
    run.plans.mkdir()
    for name, source in results.items():
        outcome = Outcome.load(source, with_changes=False)
        run.save_outcome(name, outcome)
        figures[name] = outcome.record.figures
        if (source / "plan.parquet").exists():
            shutil.copyfile(source / "plan.parquet", run.plans / f"{name}.parquet")
    write_json(run.metrics, figures)


def _write_deployment(run: RunFolder, trace: Trace, lineup: Lineup, work: Workspace) -> None:
    held = planned = demand = None
    if strategy := lineup.deployed:
        outcome = Outcome.load(work.outcome(strategy.name), with_changes=False)
        held, planned = outcome.held, outcome.next
        if strategy.forecaster:
            source = work.forecast(strategy.forecaster)
            shutil.copytree(source / "model", run.model)
            demand = Forecast.open(source, trace).demand(len(trace.plan_rows) - 1)
    else:
        log.warning("next/plan.csv is empty: bounds and pooled caches cannot be deployed.")
    write_next(run.path, trace, held or Contents.empty(), planned or Contents.empty(), demand)
