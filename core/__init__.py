"""Preference-driven proactive caching. Each command is also the function of its name here."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cellcache.datasets.synth import synthesize
    from cellcache.errors import InputError as InputError
    from cellcache.pipeline.backtesting import backtest as backtest
    from cellcache.pipeline.dvc_project.init import init as init
    from cellcache.pipeline.exporting import export as export
    from cellcache.pipeline.inspecting import inspect as inspect
    from cellcache.pipeline.packets import decode as decode
    from cellcache.pipeline.packets import encode as encode
    from cellcache.pipeline.running import run as run
    from cellcache.pipeline.solving import solve as solve
    from cellcache.pipeline.studying import study as study
    from cellcache.pipeline.sweep.sweeping import sweep as sweep
    from cellcache.pipeline.updating import rollback as rollback
    from cellcache.pipeline.updating import update as update
    from cellcache.pipeline.warming.warm import warm as warm

    synth = synthesize

_HOMES = {
    "InputError": "errors:InputError",
    "backtest": "pipeline.backtesting:backtest",
    "decode": "pipeline.packets:decode",
    "encode": "pipeline.packets:encode",
    "export": "pipeline.exporting:export",
    "init": "pipeline.dvc_project.init:init",
    "inspect": "pipeline.inspecting:inspect",
    "rollback": "pipeline.updating:rollback",
    "run": "pipeline.running:run",
    "solve": "pipeline.solving:solve",
    "study": "pipeline.studying:study",
    "sweep": "pipeline.sweep.sweeping:sweep",
    "synth": "datasets.synth:synthesize",
    "update": "pipeline.updating:update",
    "warm": "pipeline.warming.warm:warm",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that nobody waits for torch to ask for `--help`."""
    if name not in _HOMES:
        raise AttributeError(f"module 'cellcache' has no attribute {name!r}")
    module, function = _HOMES[name].split(":")
    return getattr(importlib.import_module(f"cellcache.{module}"), function)


def __dir__() -> list[str]:
    return sorted(_HOMES)
