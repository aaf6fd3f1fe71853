"""Commands for comparing settings, schemes and papers."""

import textwrap
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

import cellcache
from cellcache.errors import InputError
from cellcache.pipeline.cli.options import (
    AsJson,
    Assignments,
    OptionalSources,
    Out,
    ParamsFile,
    Scheduler,
    WorkerCount,
    overrides,
    print_json,
    print_metrics,
)
from cellcache.progress import log

commands = Typer()


@commands.command()
def sweep(
    out: Out,
    sources: OptionalSources = None,
    grid: Annotated[
        list[str] | None,
        Option(metavar="KEY=A,B", help="Values to try, such as network.cell_cache=1%,2%,4%."),
    ] = None,
    seeds: Annotated[str | None, Option(metavar="A,B", help="Short for --grid seed=A,B.")] = None,
    target: Annotated[
        list[float] | None, Option(metavar="RATIO", help="A hit ratio to find the cache size for.")
    ] = None,
    params: ParamsFile = None,
    sets: Assignments = None,
    scheduler: Scheduler = None,
    workers: WorkerCount = None,
) -> None:
    """Run a grid of parameters and seeds. Run it again to resume."""
    from cellcache.pipeline.sweep.points import parse_grid
    from cellcache.pipeline.sweep.results import describe

    axes = [*(grid or []), *([f"seed={seeds}"] if seeds else [])]
    if not axes:
        raise InputError("Say what to vary, such as --grid network.cell_cache=1%,2%,4%.")
    result = cellcache.sweep(
        sources or None,
        out=out,
        grid=parse_grid(axes),
        params=params,
        overrides=overrides(sets),
        targets=target or (),
        scheduler=scheduler,
        workers=workers,
    )
    if result.check:
        print(textwrap.fill(result.check, 100), end="\n\n")
    print(describe(result.table, result.cache_needed))
    for label, error in result.failed.items():
        log.error("The point %s failed: %s", label, error)
    if result.failed:
        raise Exit(1)


@commands.command()
def solve(
    scheme: Annotated[str, Argument(help="hierarchical, mds-multicast, probabilistic, comp, ...")],
    file: Annotated[Path, Argument(help="The problem, as a JSON object.")],
    exact: Annotated[bool, Option("--exact", help="Seek the optimum, and give the gap.")] = False,
    time_limit: Annotated[float, Option(metavar="SECONDS", help="For the search.")] = 60,
) -> None:
    """Solve one placement problem, and print JSON."""
    print_json(cellcache.solve(scheme, file, exact=exact, time_limit=time_limit), indent=None)


@commands.command()
def study(
    name: Annotated[str, Argument(help="coded, collaborative, comp, preference, probabilistic")],
    out: Annotated[Path | None, Option(metavar="DIR", help="Default: studies/NAME.")] = None,
    source: Annotated[list[str] | None, Option(help="A log, for a study that reads one.")] = None,
    seed: Annotated[int, Option(help="The first seed.")] = 0,
    seeds: Annotated[int | None, Option(metavar="N", help="How many seeds to run.")] = None,
    quick: Annotated[bool, Option("--quick", help="A tiny size, to try it out.")] = False,
    tracking: Annotated[bool, Option(help="Log it to MLflow.")] = True,
) -> None:
    """Redraw a paper's plots, with their data."""
    folder = out or Path("studies", name)
    print_metrics(
        cellcache.study(
            name, out=folder, source=source, seed=seed, seeds=seeds, quick=quick, tracking=tracking
        )
    )
    log.info("The plots and their data are in %s", folder)


@commands.command()
def backtest(
    sources: OptionalSources = None,
    forecaster: Annotated[list[str] | None, Option(help="Default: all of them.")] = None,
    ablations: Annotated[bool, Option(help="Also run `learned` without each signal.")] = True,
    as_json: AsJson = False,
    params: ParamsFile = None,
    sets: Assignments = None,
) -> None:
    """Compare the forecasters on the test phase."""
    table = cellcache.backtest(
        sources or None,
        params=params,
        overrides=overrides(sets),
        forecasters=forecaster or None,
        ablations=ablations,
    )
    if as_json:
        print(table.to_json(orient="records", indent=1))
    else:
        print(table.to_string(index=False, float_format="{:.4f}".format, na_rep=""))
