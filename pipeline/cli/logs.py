"""Commands that look at logs, or write them."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

import cellcache
from cellcache.pipeline.cli.options import (
    AsJson,
    Assignments,
    ParamsFile,
    Sources,
    overrides,
    print_json,
)
from cellcache.progress import log

commands = Typer()


@commands.command()
def inspect(
    sources: Sources, as_json: AsJson = False, params: ParamsFile = None, sets: Assignments = None
) -> None:
    """Say what a log holds, and what was dropped."""
    from cellcache.pipeline.logs import describe

    facts = cellcache.inspect(sources, params=params, overrides=overrides(sets))
    if as_json:
        print_json(facts)
    else:
        print(describe(facts))


@commands.command()
def synth(
    out: Annotated[Path, Option(metavar="PATH", help="A folder, or for squid a file.")],
    log_format: Annotated[str, Option("--format", help="movielens or squid.")] = "movielens",
    requests: Annotated[int, Option(help="How many to write.")] = 100_000,
    users: Annotated[int, Option(help="How many make them.")] = 1_000,
    items: Annotated[int, Option(help="How many are asked for.")] = 5_000,
    days: Annotated[float, Option(help="The length of the log.")] = 120,
    cells: Annotated[int, Option(help="Tastes differ by cell; use as network.cells.")] = 3,
    seed: Annotated[int, Option(help="Seeds every random choice.")] = 0,
    skew: Annotated[float, Option(help="Of the Mandelbrot-Zipf popularity.")] = 0.9,
    plateau: Annotated[float, Option(help="The plateau of that law.")] = 5,
) -> None:
    """Write a synthetic log, for trials of speed and scale."""
    cellcache.synth(out, log_format, requests, users, items, days, cells, seed, skew, plateau)
    log.info("Wrote %s synthetic requests to %s", f"{requests:,}", out)


@commands.command()
def export(
    run: Annotated[Path, Argument(metavar="DIR", help="A run's folder.")],
    out: Annotated[Path, Option(metavar="FILE", help="The file to write; it must not exist.")],
    cell: Annotated[str | None, Option(help="Only this cell's requests.")] = None,
    size_unit: Annotated[int, Option(metavar="BYTES", help="Sizes count in this unit.")] = 1,
) -> None:
    """Write a run's requests in libCacheSim's oracleGeneral format."""
    count = cellcache.export(run, out=out, cell=cell, size_unit=size_unit)
    log.info("Wrote %s requests to %s", f"{count:,}", out)
