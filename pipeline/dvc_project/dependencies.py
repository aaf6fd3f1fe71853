"""Files that give each DVC stage exactly the code, logs and forecast that it uses.

`dvc.yaml` cannot say this itself: what a stage uses follows from the values of parameters.
"""

import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path

from cellcache.datasets.sources import source_files
from cellcache.errors import InputError
from cellcache.evaluation.registry import BOUNDS, resolve_strategy
from cellcache.models.forecasting import PACKAGE
from cellcache.pipeline.imports import used_modules
from cellcache.pipeline.lineup import Lineup
from cellcache.pipeline.params import Params, read_yaml
from cellcache.pipeline.workspace import UNUSED, Workspace, rewritten
from cellcache.plugins import plugin_module

_STAGES = "cellcache.pipeline.stages"
_TRACE_LOADER = "cellcache.datasets.store"


def write_dependencies(params: Params, work: Workspace) -> None:
    lineup = Lineup.of(params)
    sources = source_files(params)
    declared = list(read_yaml(Path("dvc.yaml"))["stages"]["forecast"]["foreach"])
    for name in set(lineup.forecasters) - set(declared):
        raise InputError(f"Add the forecaster {name!r} to stages.forecast.foreach in dvc.yaml.")
    with rewritten(work.root / "code") as folder:
        for stage in ("train", *(f"forecast@{name}" for name in declared)):
            (folder / stage).write_text(UNUSED, encoding="utf-8")
        for stage, roots in _roots(lineup).items():
            (folder / stage).write_text(_listing(roots), encoding="utf-8")
        forecasters = {strategy.name: strategy.forecaster for strategy in lineup.strategies}
        (folder / "forecasters.json").write_text(json.dumps(forecasters), encoding="utf-8")
    with rewritten(work.root / "sources") as folder:
        (folder / "count").write_text(f"{len(sources)}\n", encoding="utf-8")
        for number, path in enumerate(sources):
            inside = path.resolve().is_relative_to(Path.cwd())
            target = os.path.relpath(path.resolve(), folder.resolve()) if inside else path.resolve()
            (folder / f"{number}-{path.name}"[:200]).symlink_to(target)


def _roots(lineup: Lineup) -> dict[str, list[str]]:
    """For each stage that has work, its entry module and those that it loads by name."""
    forecasters = {n: plugin_module(PACKAGE, n, "forecaster") for n in lineup.forecasters}
    bounds = [module for name in BOUNDS for module in resolve_strategy(name).modules]
    deployed = list(lineup.deployed.modules) if lineup.deployed else []
    if lineup.deployed and lineup.deployed.forecaster:
        deployed.append(forecasters[lineup.deployed.forecaster])
    roots = {
        "ingest": [f"{_STAGES}.ingest"],
        "bounds": [f"{_STAGES}.simulate", *bounds],
        "report": [f"{_STAGES}.report", "cellcache.pipeline.tracking.mirror"],
        "update": ["cellcache.pipeline.dvc_project.incoming", *deployed],
    }
    if lineup.needs_training:
        roots["train"] = [f"{_STAGES}.train"]
    for name, module in forecasters.items():
        roots[f"forecast@{name}"] = [f"{_STAGES}.forecast", module]
    for strategy in lineup.strategies:
        roots[f"simulate@{strategy.name}"] = [f"{_STAGES}.simulate", *strategy.modules]
    return roots


def _listing(roots: Iterable[str]) -> str:
    modules = used_modules([*roots, _TRACE_LOADER])
    return "".join(
        f"{hashlib.sha256(path.read_bytes()).hexdigest()[:16]} {name}\n"
        for name, path in modules.items()
    )
