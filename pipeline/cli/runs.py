"""Commands that make a run and keep it current."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

import cellcache
from cellcache.pipeline.cli.options import (
    AsJson,
    Assignments,
    OptionalSources,
    ParamsFile,
    RunOut,
    Scheduler,
    Sources,
    WorkerCount,
    overrides,
    print_json,
    print_metrics,
)

commands = Typer()


@commands.command()
def init(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="The project's folder.")] = Path(),
) -> None:
    """Write a project that `dvc repro` runs, or upgrade one."""
    cellcache.init(folder)


@commands.command()
def run(
    out: RunOut,
    sources: OptionalSources = None,
    params: ParamsFile = None,
    sets: Assignments = None,
    scheduler: Scheduler = None,
    workers: WorkerCount = None,
) -> None:
    """Run all stages, and compare the strategies."""
    from cellcache.pipeline.report.terminal import summary_text
    from cellcache.pipeline.runs.summary import comparison_table

    folder = out.resolve()
    cellcache.run(
        sources or None,
        out=out,
        params=params,
        overrides=overrides(sets),
        scheduler=scheduler,
        workers=workers,
    )
    print(comparison_table(folder), summary_text(folder), sep="\n\n")


@commands.command(hidden=True)
def verdict(run: Path) -> None:
    """Print a run's verdict, the five steps of its chain, and its report's path."""
    from cellcache.pipeline.report.terminal import summary_text

    print(summary_text(run))


@commands.command()
def update(
    sources: Sources, out: RunOut, as_json: AsJson = False, sets: Assignments = None
) -> None:
    """Add new requests to a run, retrain, and write the next plan."""
    from cellcache.pipeline.runs.delivered import update_verdict

    metrics = cellcache.update(sources, out=out, overrides=overrides(sets))
    (print_json if as_json else print_metrics)(metrics)
    if not as_json and (verdict := update_verdict(metrics)):
        print(f"\n{verdict}")


@commands.command()
def rollback(
    out: RunOut,
    to: Annotated[int | None, Option(metavar="VERSION", help="Default: the one before.")] = None,
) -> None:
    """Make an earlier model the champion again, and plan with it."""
    print_metrics(cellcache.rollback(out=out, to=to))


@commands.command()
def repair(
    out: RunOut,
    after: Annotated[
        str | None,
        Option(metavar="DATE", help="All later dates are wrong. Default: the stray ones."),
    ] = None,
) -> None:
    """Put back the clock of a run that stray dates have moved ahead."""
    print_metrics(cellcache.repair(out=out, after=after))


@commands.command(hidden=True)
def stage(stage: str, name: Annotated[str, Argument()] = "") -> None:
    """Run one stage of dvc.yaml."""
    from cellcache.pipeline.dvc_project.stage import run_stage

    run_stage(stage, name)
