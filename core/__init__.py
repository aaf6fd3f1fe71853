"""Preference-driven proactive caching. Each command is also the function of its name here."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cellcache.errors import InputError as InputError
    from cellcache.pipeline.dvc_project.init import init as init
    from cellcache.pipeline.inspecting import inspect as inspect
    from cellcache.pipeline.running import run as run
    from cellcache.pipeline.solving import solve as solve
    from cellcache.pipeline.studying import study as study
    from cellcache.pipeline.sweep.sweeping import sweep as sweep
    from cellcache.pipeline.updating import rollback as rollback
    from cellcache.pipeline.updating import update as update

_HOMES = {
    "InputError": "errors",
    "init": "pipeline.dvc_project.init",
    "inspect": "pipeline.inspecting",
    "rollback": "pipeline.updating",
    "run": "pipeline.running",
    "solve": "pipeline.solving",
    "study": "pipeline.studying",
    "sweep": "pipeline.sweep.sweeping",
    "update": "pipeline.updating",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that nobody waits for torch to ask for `--help`."""
    if name not in _HOMES:
        raise AttributeError(f"module 'cellcache' has no attribute {name!r}")
    return getattr(importlib.import_module(f"cellcache.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
