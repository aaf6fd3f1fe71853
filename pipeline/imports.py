"""Which of cellcache's modules a piece of it uses, read from the source without running it."""

import ast
import hashlib
import importlib
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

_FOLDERS = ("datasets", "models", "placement", "evaluation", "pipeline")


def used_modules(roots: Iterable[str]) -> dict[str, Path]:
    """The roots and all that they import, directly or not, by name."""
    found: dict[str, Path] = {}
    waiting = list(roots)
    while waiting:
        name = waiting.pop()
        if name not in found and (path := _source_of(name)):
            found[name] = path
            waiting += _imports(path)
    return dict(sorted(found.items()))


def _source_of(name: str) -> Path | None:
    """The file of a module. Packages have none, as their `__init__.py` holds no logic."""
    parts = name.split(".")
    if parts[0] != "cellcache" or len(parts) == 1:
        return None
    depth = 2 if parts[1] in _FOLDERS else 1
    top = importlib.import_module(".".join(parts[:depth]))
    path = Path(top.__path__[0], *parts[depth:]).with_suffix(".py")
    return path if path.is_file() else None


@cache
def _imports(path: Path) -> tuple[str, ...]:
    return tuple(_imported_names(ast.parse(path.read_bytes(), path).body))


def _imported_names(nodes: Iterable[ast.AST]) -> Iterator[str]:
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING"):
            yield from _imported_names(node.orelse)
        elif not isinstance(node, ast.expr):
            yield from _imported_names(ast.iter_child_nodes(node))


@cache
def code_digest() -> str:
    """A hash of the code that figures depend on: everything but the pipeline's wiring."""
    digest = hashlib.sha256()
    for package in ("cellcache", *(f"cellcache.{name}" for name in _FOLDERS[:-1])):
        root = Path(importlib.import_module(package).__path__[0])
        for path in sorted(root.glob("*.py" if package == "cellcache" else "**/*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()
