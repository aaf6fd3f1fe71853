"""Which modules a piece of code uses, read from the source without running it."""

import ast
import hashlib
import importlib
import inspect
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

from cellcache.pipeline.compat.names import homes_of

_FOLDERS = ("datasets", "models", "placement", "evaluation", "pipeline")


def used_modules(roots: Iterable[str]) -> dict[str, Path]:
    """The roots and all that they import in turn from cellcache and from their own packages."""
    found: dict[str, Path] = {}
    waiting = list(roots)
    packages = {"cellcache", *(name.partition(".")[0] for name in waiting)}
    while waiting:
        name = waiting.pop()
        if name in found or name.partition(".")[0] not in packages:
            continue
        waiting += homes_of(name)
        if path := _source_of(name):
            found[name] = path
            waiting += _imports(path, name)
    return dict(sorted(found.items()))


def imported_by(function: Callable[..., Any]) -> list[str]:
    """What a function imports in its body, and in that of its module's helpers that it calls."""
    tree = ast.parse(inspect.getsource(function))
    helpers = [function.__globals__.get(n) for n in function.__code__.co_names if n[0] == "_"]
    inner = [name for each in helpers if inspect.isfunction(each) for name in imported_by(each)]
    return [*_imported_names(tree.body, package=""), *inner]


def _source_of(name: str) -> Path | None:
    """The file of a module. Our own packages have none, as their `__init__.py` computes nothing."""
    parts = name.split(".")
    is_ours = parts[0] == "cellcache"
    depth = 2 if is_ours and parts[1:2] and parts[1] in _FOLDERS else 1
    spec = find_spec(".".join(parts[:depth]))
    if spec is None or not spec.submodule_search_locations:
        return Path(spec.origin) if spec and spec.origin and len(parts) == 1 else None
    place = Path(spec.submodule_search_locations[0], *parts[depth:])
    paths = [place.with_suffix(".py"), *([] if is_ours else [place / "__init__.py"])]
    return next((path for path in paths if path.is_file()), None)


@cache
def _imports(path: Path, name: str) -> tuple[str, ...]:
    package = name if path.name == "__init__.py" else name.rpartition(".")[0]
    return tuple(_imported_names(ast.parse(path.read_bytes(), path).body, package))


def _imported_names(nodes: Iterable[ast.AST], package: str) -> Iterator[str]:
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield module
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING"):
            yield from _imported_names(node.orelse, package)
        elif not isinstance(node, ast.expr):
            yield from _imported_names(ast.iter_child_nodes(node), package)


@cache
def code_digest(plugin_modules: tuple[str, ...] = ()) -> str:
    """A hash of the code that metrics depend on: everything but the pipeline's wiring."""
    digest = hashlib.sha256()
    for package in ("cellcache", *(f"cellcache.{name}" for name in _FOLDERS[:-1])):
        root = Path(importlib.import_module(package).__path__[0])
        for path in sorted(root.glob("*.py" if package == "cellcache" else "**/*.py")):
            digest.update(path.read_bytes())
    foreign = [name for name in plugin_modules if not name.startswith("cellcache.")]
    for path in used_modules(foreign).values():
        digest.update(path.read_bytes())
    return digest.hexdigest()
