"""Preference-driven proactive caching. Each command is also the function of its name here."""

import importlib
from typing import TYPE_CHECKING, Any

from cellcache.pipeline.compat import names as _released_names

if TYPE_CHECKING:
    from cellcache.datasets.synth import synthesize
    from cellcache.errors import InputError as InputError
    from cellcache.pipeline.deploy.rules.writing import rules as rules
    from cellcache.pipeline.deploy.warm import warm as warm
    from cellcache.pipeline.dvc_project.init import init as init
    from cellcache.pipeline.experiments import backtest as backtest
    from cellcache.pipeline.experiments import study as study
    from cellcache.pipeline.logs import export as export
    from cellcache.pipeline.logs import inspect as inspect
    from cellcache.pipeline.packets.commands import decode as decode
    from cellcache.pipeline.packets.commands import encode as encode
    from cellcache.pipeline.run import run as run
    from cellcache.pipeline.serve.serve import serve as serve
    from cellcache.pipeline.solve import solve as solve
    from cellcache.pipeline.sweep.sweep import sweep as sweep
    from cellcache.pipeline.update import repair as repair
    from cellcache.pipeline.update import rollback as rollback
    from cellcache.pipeline.update import update as update

    synth = synthesize

_HOMES = {
    "InputError": "errors:InputError",
    "backtest": "pipeline.experiments:backtest",
    "decode": "pipeline.packets.commands:decode",
    "encode": "pipeline.packets.commands:encode",
    "export": "pipeline.logs:export",
    "init": "pipeline.dvc_project.init:init",
    "inspect": "pipeline.logs:inspect",
    "repair": "pipeline.update:repair",
    "rollback": "pipeline.update:rollback",
    "rules": "pipeline.deploy.rules.writing:rules",
    "run": "pipeline.run:run",
    "serve": "pipeline.serve.serve:serve",
    "solve": "pipeline.solve:solve",
    "study": "pipeline.experiments:study",
    "sweep": "pipeline.sweep.sweep:sweep",
    "synth": "datasets.synth:synthesize",
    "update": "pipeline.update:update",
    "warm": "pipeline.deploy.warm:warm",
}


_released_names.install()


def __getattr__(name: str) -> Any:
    """Import on first use, so that nobody waits for torch to ask for `--help`."""
    if name not in _HOMES:
        raise AttributeError(f"module 'cellcache' has no attribute {name!r}")
    module, function = _HOMES[name].split(":")
    return getattr(importlib.import_module(f"cellcache.{module}"), function)


def __dir__() -> list[str]:
    return sorted(_HOMES)
