"""Options that several commands share, and how results are printed."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Sources = Annotated[
    list[str],
    Argument(metavar="SOURCE...", help="Files, folders, archives, globs or a MovieLens edition."),
]
OptionalSources = Annotated[
    list[str] | None,
    Argument(metavar="[SOURCE...]", help="As for inspect. Default: the parameter `source`."),
]
ParamsFile = Annotated[Path | None, Option("--params", metavar="FILE", help="A params.yaml.")]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a parameter, such as network.cells=5."),
]
RunOut = Annotated[Path, Option("--out", metavar="DIR", help="The run's folder.")]
Out = Annotated[Path, Option("--out", metavar="DIR", help="The folder to write.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="A Dask scheduler, such as tcp://HOST:8786.")
]
WorkerCount = Annotated[
    int | None, Option(metavar="N", help="Local processes to use. Default: one per core.")
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def overrides(assignments: list[str] | None) -> dict[str, Any]:
    from cellcache.pipeline.params import parse_assignments

    return parse_assignments(assignments or [])


def print_json(value: Any, indent: int | None = 1) -> None:
    print(json.dumps(value, indent=indent, allow_nan=False, default=lambda number: number.item()))


def print_metrics(metrics: dict[str, Any]) -> None:
    width = max(map(len, metrics), default=0)
    for name, value in metrics.items():
        shown = f"{value:,.0f}" if value == int(value) or abs(value) >= 1e4 else f"{value:.4g}"
        print(f"{name:<{width}}  {shown}")
