"""The registry of components: forecasters, schemes, strategies and the other `KINDS`.

A built-in component is registered in the `__init__.py` of its kind's package. Another package
registers its own in a module that it names in the entry point group `cellcache.plugins`.
"""

import importlib
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

from cellcache.errors import unknown
from cellcache.progress import log

KINDS = {
    "format": "cellcache.datasets.readers.formats",
    "forecaster": "cellcache.models.forecasters",
    "scheme": "cellcache.placement.schemes",
    "problem": "cellcache.placement.problems",
    "policy": "cellcache.evaluation.policies",
    "strategy": "cellcache.evaluation.strategies",
    "study": "cellcache.evaluation.studies",
}
ENTRY_POINTS = "cellcache.plugins"


@dataclass(frozen=True)
class Component:
    name: str
    target: Any
    """The object, or `module:attribute`."""
    module: str | None
    """Where its code starts, if that is known. DVC reruns a stage when this code changes."""
    needs_training: bool = False
    reads: tuple[Path, ...] = ()
    registered_in: str | None = None
    """The module that called `register`."""

    @property
    def is_built_in(self) -> bool:
        return self.registered_in in KINDS.values()

    @property
    def is_installed(self) -> bool:
        """Whether a new process has it too. One that a script or a notebook registers is not."""
        if self.registered_in is None or self.is_built_in:
            return True
        packages = {module.partition(".")[0] for module in entry_modules()}
        return self.registered_in.partition(".")[0] in packages

    def load(self) -> Any:
        if not isinstance(self.target, str):
            return self.target
        module, _, attribute = self.target.partition(":")
        return getattr(importlib.import_module(module), attribute)


FINDERS: list[Callable[[str, Iterable[Component]], Iterable[Component]]] = []
"""Each gives more components of a kind, from those that are registered."""

_registered: dict[str, dict[str, Component]] = defaultdict(dict)
_is_loading = ContextVar("is_loading", default=False)


def register(
    kind: str,
    name: str,
    target: Any,
    *,
    needs_training: bool = False,
    reads: str | PathLike[str] | Iterable[str | PathLike[str]] = (),
) -> None:
    """Offer `target` under `name`, as a component of one of the `KINDS`.

    `target` is the object, or the text `module:attribute`, which is imported only when it is used.
    A module that starts with a dot lies in the kind's own package. A forecaster that starts from
    the rating model of the train stage `needs_training`. `reads` names the files or folders that it
    reads, so that `dvc repro` and `sweep` run it again when they change.
    """
    if kind not in KINDS:
        raise unknown("kind of component", kind, KINDS)
    # Names become file names and words of commands.
    if not name.replace("-", "").replace("_", "").isalnum():
        raise ValueError(f"{name!r} is no name for a {kind}; use letters, digits and hyphens.")
    importlib.import_module(KINDS[kind])  # The built-in ones come first.
    caller = sys._getframe(1).f_globals.get("__name__", "__main__")
    module = None if caller == "__main__" else caller
    if isinstance(target, str):
        target = KINDS[kind] + target if target.startswith(".") else target
        module = target.partition(":")[0]
    if name in _registered[kind]:
        log.warning("The %s %r is replaced by that of %s.", kind, name, module or "this program")
    paths = [reads] if isinstance(reads, str | PathLike) else reads
    files = tuple(Path(path).expanduser() for path in paths)
    _registered[kind][name] = Component(name, target, module, needs_training, files, caller)


def components(kind: str) -> dict[str, Component]:
    """All of one kind by name, in the order of their registration. None is imported for this."""
    importlib.import_module(KINDS[kind])
    _load_entry_points()
    known = _registered[kind]
    return known | {each.name: each for find in FINDERS for each in find(kind, known.values())}


def names(kind: str) -> list[str]:
    """The names on offer for one of the `KINDS`, in alphabetical order."""
    return sorted(components(kind))


def find(kind: str, name: str) -> Component:
    """The component called `name`. Raises `InputError`, with the nearest name, if there is none."""
    known = components(kind)
    if name not in known:
        raise unknown(kind, name, known)
    return known[name]


def entry_modules() -> list[str]:
    """The modules in which other packages register their components."""
    from importlib.metadata import entry_points

    return [entry.module for entry in entry_points(group=ENTRY_POINTS)]


@cache
def _load_entry_points() -> None:
    from importlib.metadata import entry_points

    if _is_loading.get():  # One of them asks for the names while it registers.
        return
    for entry in entry_points(group=ENTRY_POINTS):
        token = _is_loading.set(True)
        try:
            entry.load()
        except Exception as error:  # One broken package must not stop the nightly update.
            log.warning("The plugin %s (%s) did not load: %r", entry.name, entry.value, error)
        finally:
            _is_loading.reset(token)
