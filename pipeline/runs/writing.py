"""The other stages' results to the files of a run. It adds only the check against the log."""

import json
import shutil
from importlib.metadata import version
from pathlib import Path

from cellcache.datasets.store import load_trace
from cellcache.datasets.trace import Trace
from cellcache.evaluation.check import check_replay
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.replay.network import resolve_capacity
from cellcache.models import preference_gain
from cellcache.models.storage.store import NEXT_OUTLOOK, load_outlook
from cellcache.pipeline.params import Params
from cellcache.pipeline.report.page import write_report
from cellcache.pipeline.runs.folder import Event, Manifest, RunFolder, folder_digest, write_json
from cellcache.pipeline.runs.next_plan import write_next
from cellcache.pipeline.runs.rule_terms import RuleTerms
from cellcache.pipeline.stages.functions import RECORD
from cellcache.pipeline.stages.table import INGEST, STAGES, RunPlan, Task, Workspace
from cellcache.placement.contents import Contents
from cellcache.placement.network import MACRO
from cellcache.progress import log


def write_run(run_plan: RunPlan, work: Workspace, folder: Path) -> None:
    """Fill the empty `folder` with a whole run."""
    log.info("report: writing the run")
    run, params, trace = RunFolder(folder), work.params, load_trace(work.folder(INGEST))
    results = run_plan.results(work)
    shutil.copytree(
        work.folder(INGEST),
        run.trace,
        ignore=shutil.ignore_patterns(RECORD),
        copy_function=work.carry,
    )
    _write_network(run, trace, params)
    _copy_records(run, run_plan, work)
    _copy_preference_gain(run, run_plan, work)
    _copy_results(run, work, {name: source for name, (_, source) in results.items()})
    _write_deployment(run, trace, run_plan, work)
    if check := check_replay(trace, params):
        check.save(run.check)
    stored = params.model_dump(mode="json")
    manifest = Manifest(
        written_by=version("cellcache"),
        origin=folder_digest(folder, salt=json.dumps(stored)),
        params=stored,
        kinds={name: kind for name, (kind, _) in results.items()},
        deploy=run_plan.deployed.name if run_plan.deployed else None,
        forecaster=run_plan.deployed.forecaster if run_plan.deployed else None,
        forecasters={strategy.name: strategy.forecaster for strategy in run_plan.strategies},
        history=[Event(kind="run", requests=len(trace), champion=1)],
    )
    write_report(run, manifest)
    manifest.write(folder)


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


def _copy_records(run: RunFolder, run_plan: RunPlan, work: Workspace) -> None:
    for task in run_plan.tasks():
        if not STAGES[task.stage].replays:
            run.stage_record(str(task)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(work.folder(task) / RECORD, run.stage_record(str(task)))


def _copy_preference_gain(run: RunFolder, run_plan: RunPlan, work: Workspace) -> None:
    """That of the deployed forecaster, or else of the first that measured it."""
    for strategy in (run_plan.deployed, *run_plan.strategies):
        if strategy and strategy.forecaster:
            source = work.folder(Task("forecast", strategy.forecaster)) / preference_gain.FILE
            if source.exists():
                shutil.copyfile(source, run.path / "details" / preference_gain.FILE)
                return


def _copy_results(run: RunFolder, work: Workspace, results: dict[str, Path]) -> None:
    metrics = {}
    run.plans.mkdir()
    for name, source in results.items():
        outcome = Outcome.load(source, with_changes=False)
        run.save_outcome(name, outcome)
        metrics[name] = outcome.record.metrics
        if (source / "plan.parquet").exists():
            work.carry(source / "plan.parquet", run.plans / f"{name}.parquet")
    write_json(run.metrics, metrics)


def _write_deployment(run: RunFolder, trace: Trace, run_plan: RunPlan, work: Workspace) -> None:
    held = planned = demand = None
    terms = RuleTerms()
    if strategy := run_plan.deployed:
        outcome = Outcome.load(work.folder(Task("simulate", strategy.name)), with_changes=False)
        held, planned = outcome.held, outcome.next
        terms = RuleTerms.of(trace, outcome.record.choices, work.params.reading)
        if strategy.forecaster:
            source = work.folder(Task("forecast", strategy.forecaster))
            for folder in (x for x in (run.model, run.state) if (source / x.name).exists()):
                shutil.copytree(source / folder.name, folder, copy_function=work.carry)
            demand = load_outlook(source / NEXT_OUTLOOK)
    elif trace.setup.item_share < 1:
        terms = RuleTerms(quick_look=True)
        log.warning("next/plan.csv is empty: a quick look has seen too few items to be deployed.")
    else:
        log.warning("next/plan.csv is empty: bounds and pooled caches cannot be deployed.")
    write_next(
        run.path, trace, held or Contents.empty(), planned or Contents.empty(), demand, terms
    )
