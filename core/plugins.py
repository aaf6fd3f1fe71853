"""Packages in which each module is one named thing: a forecaster, a scheme, a study."""

import importlib
import pkgutil
from types import ModuleType

from cellcache.errors import unknown


def plugin_names(package: str) -> list[str]:
    """The names on offer, found without importing them. `mds_unicast.py` is `mds-unicast`."""
    modules = pkgutil.iter_modules(importlib.import_module(package).__path__)
    return sorted(m.name.replace("_", "-") for m in modules if not m.name.startswith("_"))


def plugin_module(package: str, name: str, kind: str) -> str:
    """The dotted name of the module behind `name`."""
    names = plugin_names(package)
    if name not in names:
        raise unknown(kind, name, names)
    return f"{package}.{name.replace('-', '_')}"


def load_plugin(package: str, name: str, kind: str) -> ModuleType:
    return importlib.import_module(plugin_module(package, name, kind))
