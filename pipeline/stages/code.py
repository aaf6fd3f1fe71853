"""Which modules a piece of code uses, read from the source without running it."""

import ast
import hashlib
import importlib
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

from cellcache.pipeline.compat.names import homes_of

_FOLDERS = ("datasets", "models", "placement", "evaluation", "pipeline")
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def used_modules(roots: Iterable[str]) -> dict[str, Path]:
    """The roots and all that they import in turn, other than libraries."""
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
            package = name if path.name == "__init__.py" else name.rpartition(".")[0]
            imported = _imports(path.read_bytes(), package)
            waiting += imported
            if name.partition(".")[0] != "cellcache":  # A plugin may use its author's other code.
                tops = {each.partition(".")[0] for each in imported}
                packages.update(top for top in tops if not is_library(top))
    return dict(sorted(found.items()))


def is_library(package: str) -> bool:
    """Whether a top-level package is Python's own, or an installed copy that nobody edits."""
    if package == "__main__":
        return False
    if package in sys.stdlib_module_names:
        return True
    spec = _spec_of(package)
    places = [spec.origin or "", *(spec.submodule_search_locations or ())] if spec else []
    return any(_LIBRARY_FOLDERS.intersection(Path(place).parts) for place in places)


def _spec_of(name: str) -> ModuleSpec | None:
    try:
        return find_spec(name)
    except ValueError:  # It was made in memory, as a notebook's is.
        return None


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
    spec = _spec_of(".".join(parts[:depth]))
    if spec is None or not spec.submodule_search_locations:
        is_source = spec and len(parts) == 1 and str(spec.origin).endswith(".py")
        return Path(str(spec.origin)) if spec and is_source else None
    place = Path(spec.submodule_search_locations[0], *parts[depth:])
    paths = [place.with_suffix(".py"), *([] if is_ours else [place / "__init__.py"])]
    return next((path for path in paths if path.is_file()), None)


@cache
def _imports(source: bytes, package: str) -> tuple[str, ...]:
    try:
        return tuple(_imported_names(ast.parse(source).body, package))
    except (SyntaxError, ImportError):  # Python says so with the file's name, if it is imported.
        return ()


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
def code_digest() -> str:
    """A hash of our code that metrics depend on: everything but the pipeline's wiring."""
    digest = hashlib.sha256()
    for package in ("cellcache", *(f"cellcache.{name}" for name in _FOLDERS[:-1])):
        root = Path(importlib.import_module(package).__path__[0])
        for path in sorted(root.glob("*.py" if package == "cellcache" else "**/*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()
