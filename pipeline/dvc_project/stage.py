"""`cellcache stage NAME`, as `dvc.yaml` calls it: the table's stages, and those of DVC alone.

`dvc.yaml` cannot say which code, logs and forecast a task uses, since that follows from the values
of parameters. So `check` and `assign` write a small file for each task, which DVC then watches.
Each stage is a process of its own, and imports only what it needs.
"""

import csv
import hashlib
import inspect
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path

from cellcache import plugins
from cellcache.datasets.store import load_trace
from cellcache.errors import InputError, unknown
from cellcache.pipeline.params import load_params, read_yaml
from cellcache.pipeline.runs.folder import folder_digest, write_json
from cellcache.pipeline.runs.publishing import locked
from cellcache.pipeline.stages.code import imported_by, used_modules
from cellcache.pipeline.stages.functions import RECORD
from cellcache.pipeline.stages.table import (
    BOUNDS,
    INGEST,
    STAGES,
    TRAIN,
    RunPlan,
    Task,
    Workspace,
    rewritten,
)
from cellcache.pipeline.stages.unused import warn_of_unused
from cellcache.pipeline.tracking.attempt import Attempt
from cellcache.progress import log
from cellcache.records import Record

RESULTS = Path("results")
_HEADLINE = ("hit_ratio_gain", "origin_bytes_saved_share", "hit_ratio", "best_reactive_hit_ratio")
_SHOWN = {
    "ingest": ("requests",),
    "train": ("validation_rmse",),
    "forecast": ("log_loss",),
    "simulate": ("hit_ratio", "origin_bytes"),
}
"""DVC makes a column of every figure, so it gets few. Each task's `record.json` has them all."""
_UNUSED = "unused\n"
"""Stands in a file of dependencies for none, since DVC warns of empty files."""


def run_stage(stage: str, name: str) -> None:
    own_stages = ("check", "assign", "report", "update")
    if stage not in (*STAGES, *own_stages):
        raise unknown("stage", stage, [*STAGES, *own_stages])
    # results/ and live/ must register under one name, and neither is named for the model.
    params, here = load_params("params.yaml"), Path.cwd()
    tracking = params.tracking.model_copy(update={"model": params.tracking.model or "cellcache"})
    work = Workspace(here / "work", params.model_copy(update={"tracking": tracking}))
    attempt = Attempt(work.root / "attempt", here / RESULTS, work.params)
    if stage == "update":
        _update(work, is_tried=bool(attempt.dvc_experiment))
        return
    if stage == "check":
        attempt.begin()
    else:
        attempt.resume()
    with chdir(_project()), attempt.reporting_failure():
        if stage == "check":
            _check(work)
        elif stage == "assign":
            _assign(work)
        elif stage == "report":
            _report(work, attempt)
        else:
            _run_task(Task(stage, name), work, attempt)


def _project() -> Path:
    """The user's own project, also where this is an experiment's temporary copy of it."""
    here = Path.cwd()
    root = next((each for each in (here, *here.parents) if (each / ".dvc").is_dir()), here)
    if "DVC_EXP_NAME" not in os.environ or "DVC_ROOT" not in os.environ:
        return here
    return Path(os.environ["DVC_ROOT"]).resolve() / here.relative_to(root)


@contextmanager
def _beside_the_logs(work: Workspace) -> Iterator[None]:
    from cellcache.pipeline.dvc_project.experiment import folder_of_logs

    with chdir(folder_of_logs(work.params, work.root.parent, Path.cwd())):
        yield


def _run_task(task: Task, work: Workspace, attempt: Attempt) -> None:
    listing = work.root / "code" / str(task)
    if listing.is_file() and listing.read_text(encoding="utf-8") == _UNUSED:
        log.info("%s: no strategy uses it", task)
        with rewritten(work.folder(task)) as folder:
            Record().save(folder / RECORD)
    else:
        with attempt.task(str(task)), ExitStack() as stack:
            if task == TRAIN:
                RunPlan.of(work.params).check_against(load_trace(work.folder(INGEST)))
            if task == INGEST:
                stack.enter_context(_beside_the_logs(work))
            work.run(task)
        if attempt.read()[str(task)].run_id:  # Nobody knows whether DVC will run another stage.
            attempt.live(lambda log: log.set_status("SCHEDULED"))
    if task != BOUNDS:
        _show(task, work)


def _show(task: Task, work: Workspace) -> None:
    """Write the files that `dvc metrics show` and `dvc plots show` read."""
    record = Record.load(work.folder(task) / RECORD)
    if STAGES[task.stage].replays:
        from cellcache.evaluation.metrics.outcome import Outcome
        from cellcache.pipeline.runs.summary import slot_curves

        outcome = Outcome.load(work.folder(task), with_changes=False)
        record.curves = slot_curves(outcome.tables["slots"])
    for folder in ("metrics", "plots"):
        (work.root / folder).mkdir(exist_ok=True)
    shown = {name: record.metrics[name] for name in _SHOWN[task.stage] if name in record.metrics}
    write_json(work.root / "metrics" / f"{task}.json", shown)
    if task == TRAIN or STAGES[task.stage].replays:
        curves = {name: dict(points) for name, points in record.curves.items()} or {"none": {0: 0}}
        steps = sorted({step for points in curves.values() for step in points})
        with (work.root / "plots" / f"{task}.csv").open("w", encoding="utf-8", newline="") as file:
            rows = [[step, *(points.get(step) for points in curves.values())] for step in steps]
            csv.writer(file).writerows([["step", *curves], *rows])


def _check(work: Workspace) -> None:
    from cellcache.datasets.readers.sources import source_files
    from cellcache.pipeline.dvc_project.experiment import refuse_other_code
    from cellcache.pipeline.dvc_project.upgrade import watch_plugins

    run_plan, here = RunPlan.of(work.params), work.root.parent
    refuse_other_code(here, Path.cwd())
    warn_of_unused([run_plan])
    watch_plugins(here / "dvc.yaml")
    with _beside_the_logs(work):
        sources = {path.resolve(): path.name for path in source_files(work.params)}
    declared = read_yaml(here / "dvc.yaml")["stages"]["forecast"]["foreach"]
    for task in run_plan.tasks():
        if task.stage == "forecast" and task.name not in declared:
            raise InputError(
                f"dvc.yaml lacks the forecaster {task.name!r}. `cellcache init` adds it."
            )
    listings = dict.fromkeys([str(TRAIN), *(str(Task("forecast", n)) for n in declared)], _UNUSED)
    listings |= {str(task): _task_listing(task, work) for task in run_plan.tasks()}
    listings["report"] = _listing(imported_by(_report))
    listings["update"] = _listing([*imported_by(_update), *_deployed_modules(run_plan)])
    listings["forecasters.json"] = json.dumps({s.name: s.forecaster for s in run_plan.strategies})
    with rewritten(work.root / "code") as folder:
        for name, text in listings.items():
            (folder / name).write_text(text, encoding="utf-8")
    with rewritten(work.root / "sources") as folder:
        (folder / "count").write_text(f"{len(sources)}\n", encoding="utf-8")
        for number, (path, name) in enumerate(sources.items()):
            target = os.path.relpath(path, folder.resolve()) if path.is_relative_to(here) else path
            (folder / f"{number}-{name}"[:200]).symlink_to(target)


def _task_listing(task: Task, work: Workspace) -> str:
    """Its parameters are listed too, since an older `dvc.yaml` does not watch newer ones."""
    from cellcache.pipeline.stages.plugin_inputs import stored_digest

    function = STAGES[task.stage].run
    settings = _digest(json.dumps(task.settings(work.params)).encode())
    wiring = _digest(Path(inspect.getfile(function)).read_bytes())
    modules = _listing([*imported_by(function), *task.components(work.params)])
    for plugin in task.used_plugins():
        modules += f"{stored_digest(plugin, work.params)[:16]} {plugin.name}\n"
    return f"{settings} parameters\n{wiring} {function.__module__}\n{modules}"


def _deployed_modules(run_plan: RunPlan) -> list[str]:
    modules = INGEST.components(run_plan.params)
    if strategy := run_plan.deployed:
        forecaster = strategy.forecaster and plugins.find("forecaster", strategy.forecaster).module
        modules += filter(None, (*strategy.modules, forecaster))
    return modules


def _listing(roots: Iterable[str]) -> str:
    modules = used_modules([*roots, load_trace.__module__])
    return "".join(f"{_digest(path.read_bytes())} {name}\n" for name, path in modules.items())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _assign(work: Workspace) -> None:
    forecasters = json.loads((work.root / "code" / "forecasters.json").read_bytes())
    used = set(forecasters.values()) - {None}
    digests = {name: folder_digest(work.folder(Task("forecast", name)) / "demand") for name in used}
    with rewritten(work.root / "assigned") as folder:
        for strategy, forecaster in forecasters.items():
            (folder / strategy).write_text(digests.get(forecaster, _UNUSED), encoding="utf-8")


def _report(work: Workspace, attempt: Attempt) -> None:
    from cellcache.pipeline.runs.summary import comparison_table, headline
    from cellcache.pipeline.runs.writing import write_run

    with locked(attempt.out) as folder:
        write_run(RunPlan.of(work.params), work, folder.draft)
        folder.publish()
        figures = headline(folder.path).metrics
        (work.root / "metrics").mkdir(exist_ok=True)
        write_json(
            work.root / "metrics" / "headline.json",
            {name: figures[name] for name in _HEADLINE if name in figures},
        )
        attempt.finish(promotes=False)  # The champion follows live/.
        print(comparison_table(folder.path))


def _update(work: Workspace, is_tried: bool) -> None:
    from cellcache.pipeline.dvc_project.incoming import fold_incoming

    if not is_tried:
        fold_incoming(work.params, RESULTS, Path("incoming"), Path("live"))
        return
    log.info("update: an experiment leaves live/ alone. To adopt it, apply it and run `dvc repro`.")
    Path("live").mkdir(exist_ok=True)
    # DVC now takes this stage as done. With `check`'s output changed, both are due again.
    listing = work.root / "code" / "update"
    listing.unlink(missing_ok=True)  # It may be a link into DVC's cache.
    listing.write_text("put off by an experiment\n", encoding="utf-8")
