"""`cellcache stage NAME`, as `dvc.yaml` calls it.

Each stage is a process of its own, so each imports only what it needs.
"""

import csv
import json
from collections.abc import Callable
from pathlib import Path

from cellcache.errors import unknown
from cellcache.pipeline.manifest import folder_digest
from cellcache.pipeline.params import Params, load_params
from cellcache.pipeline.publishing import locked
from cellcache.pipeline.workspace import RECORD, UNUSED, Workspace, rewritten
from cellcache.progress import log
from cellcache.records import Record

WORK = Workspace(Path("work"))
RESULTS = Path("results")


def run_stage(stage: str, name: str) -> None:
    if stage not in _STAGES:
        raise unknown("stage", stage, _STAGES)
    # results/ and live/ must register under one name, and neither is named for the model.
    params = load_params("params.yaml")
    tracking = params.tracking.model_copy(update={"model": params.tracking.model or "cellcache"})
    _STAGES[stage](params.model_copy(update={"tracking": tracking}), name)


def _check(params: Params, _: str) -> None:
    from cellcache.pipeline.dvc_project.dependencies import write_dependencies

    write_dependencies(params, WORK)


def _ingest(params: Params, _: str) -> None:
    from cellcache.pipeline.stages.ingest import run_ingest

    run_ingest(params, WORK)
    _show("ingest", Record.load(WORK.trace / RECORD))


def _train(params: Params, _: str) -> None:
    if _is_needed("train", WORK.trained):
        from cellcache.datasets.store import load_trace
        from cellcache.evaluation.network import resolve_capacity
        from cellcache.evaluation.regions import refuse_idle_macros
        from cellcache.pipeline.stages.train import run_train

        trace = load_trace(WORK.trace)
        # A network that does not match the log fails before training.
        resolve_capacity(trace, params)
        refuse_idle_macros(trace)
        run_train(trace, params, WORK)
    _show("train", Record.load(WORK.trained / RECORD), plot=True)


def _forecast(params: Params, name: str) -> None:
    if _is_needed(f"forecast@{name}", WORK.forecast(name)):
        from cellcache.datasets.store import load_trace
        from cellcache.pipeline.stages.forecast import run_forecast

        run_forecast(name, load_trace(WORK.trace), params, WORK)
    _show(f"forecast@{name}", Record.load(WORK.forecast(name) / RECORD))


def _assign(params: Params, _: str) -> None:
    forecasters = json.loads((WORK.root / "code" / "forecasters.json").read_bytes())
    used = set(forecasters.values()) - {None}
    digests = {name: folder_digest(WORK.forecast(name) / "demand") for name in used}
    with rewritten(WORK.root / "assigned") as folder:
        for strategy, forecaster in forecasters.items():
            (folder / strategy).write_text(digests.get(forecaster, UNUSED), encoding="utf-8")


def _simulate(params: Params, name: str) -> None:
    from cellcache.datasets.store import load_trace
    from cellcache.evaluation.outcome import Outcome
    from cellcache.pipeline.stages.simulate import run_simulate
    from cellcache.pipeline.summary import slot_curves

    run_simulate(name, load_trace(WORK.trace), params, WORK)
    outcome = Outcome.load(WORK.outcome(name), with_changes=False)
    curves = slot_curves(outcome.tables["slots"])
    _show(f"simulate@{name}", Record(outcome.record.figures, curves), plot=True)


def _bounds(params: Params, _: str) -> None:
    from cellcache.datasets.store import load_trace
    from cellcache.pipeline.stages.simulate import run_bounds

    run_bounds(load_trace(WORK.trace), params, WORK)


def _report(params: Params, _: str) -> None:
    from cellcache.datasets.store import load_trace
    from cellcache.pipeline.stages.report import run_report
    from cellcache.pipeline.summary import comparison_table
    from cellcache.pipeline.tracking.mirror import mirror

    with locked(RESULTS) as folder:
        run_report(load_trace(WORK.trace), params, WORK, folder.draft)
        folder.publish()
        mirror(folder.path)
        print(comparison_table(RESULTS))


def _update(params: Params, _: str) -> None:
    from cellcache.pipeline.dvc_project.incoming import fold_incoming

    fold_incoming(params, RESULTS, Path("incoming"), Path("live"))


def _is_needed(stage: str, output: Path) -> bool:
    """Whether a strategy uses the stage. If none does, its output is left empty."""
    if (WORK.root / "code" / stage).read_text(encoding="utf-8") != UNUSED:
        return True
    log.info("%s: no strategy uses it", stage)
    with rewritten(output) as folder:
        Record().save(folder / RECORD)
    return False


def _show(stage: str, record: Record, plot: bool = False) -> None:
    """Write the files that `dvc metrics show` and `dvc plots show` read."""
    for folder in ("metrics", "plots"):
        (WORK.root / folder).mkdir(exist_ok=True)
    text = json.dumps(record.figures, indent=1) + "\n"
    (WORK.root / "metrics" / f"{stage}.json").write_text(text, encoding="utf-8")
    if plot:
        curves = {name: dict(points) for name, points in record.curves.items()} or {"none": {0: 0}}
        steps = sorted({step for points in curves.values() for step in points})
        with (WORK.root / "plots" / f"{stage}.csv").open("w", encoding="utf-8", newline="") as file:
            rows = [[step, *(points.get(step) for points in curves.values())] for step in steps]
            csv.writer(file).writerows([["step", *curves], *rows])


_STAGES: dict[str, Callable[[Params, str], None]] = {
    "check": _check,
    "ingest": _ingest,
    "train": _train,
    "forecast": _forecast,
    "assign": _assign,
    "simulate": _simulate,
    "bounds": _bounds,
    "report": _report,
    "update": _update,
}
