"""The released way to add a component: a file of its name in its kind's folder, unregistered."""

import ast
import importlib
import pkgutil
import re
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

from cellcache.plugins import KINDS, Component

_ATTRIBUTES = {
    "forecaster": "FORECASTER",
    "scheme": "SCHEME",
    "problem": "solve",
    "policy": "POLICY",
    "strategy": "STRATEGY",
    "study": "STUDY",
}


def drop_ins(kind: str, registered: Iterable[Component]) -> Iterator[Component]:
    """`my_scheme.py` is `my-scheme`. The files are read, and not imported."""
    if kind not in _ATTRIBUTES:
        return
    taken = {each.module for each in registered}
    for folder in importlib.import_module(KINDS[kind]).__path__:
        for name in _modules_in(folder, Path(folder).stat().st_mtime_ns):
            module = f"{KINDS[kind]}.{name}"
            if module not in taken and (found := _component(kind, module, Path(folder, name))):
                yield found


@cache
def _modules_in(folder: str, changed_at: int) -> list[str]:
    return [each.name for each in pkgutil.iter_modules([folder]) if each.name[0] != "_"]


@cache
def _component(kind: str, module: str, stem: Path) -> Component | None:
    source = (stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")).read_bytes()
    if not re.search(rf"\b{_ATTRIBUTES[kind]}\b".encode(), source):
        return None
    statements = ast.parse(source).body if kind == "forecaster" else []
    trained = any(ast.unparse(statement) == "NEEDS_TRAINING = True" for statement in statements)
    return Component(stem.name.replace("_", "-"), f"{module}:{_ATTRIBUTES[kind]}", module, trained)
