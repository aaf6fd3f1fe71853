"""Released modules and names that have moved, and the import hook that still finds them."""

import importlib
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from cellcache import plugins
from cellcache.pipeline.compat.folders import drop_ins

_OLD_STRATEGIES = "pipeline.compat.strategies"

MOVED: dict[str, tuple[str, ...]] = {
    "evaluation.comparison": ("evaluation.metrics.comparison",),
    "evaluation.outcome": ("evaluation.metrics.outcome",),
    "evaluation.policies._policy": ("evaluation.policies.policy",),
    "evaluation.policies._queues": ("evaluation.policies.policy",),
    "evaluation.policies.fifo": ("evaluation.policies.recency",),
    "evaluation.pooled": (_OLD_STRATEGIES, "evaluation.replay.network"),
    "evaluation.probabilistic": (),
    "evaluation.probabilistic.poisson_network": ("evaluation.studies.poisson_network",),
    "evaluation.strategy": (_OLD_STRATEGIES,),
    "evaluation.studies._figures": ("evaluation.study",),
    "models.outlook": ("demand", "arrays"),
    "models.saved": ("models.storage.saved",),
    "models.store": ("models.storage.store",),
    "placement.coded.problem_json": ("placement.problems.coded",),
    "placement.d2d.settings": ("placement.settings",),
    "placement.probabilistic.settings": ("placement.settings",),
}
"""A module that is gone, and the modules that now have its names. An empty entry is a package."""

RENAMED: dict[str, dict[str, str]] = {
    "evaluation.policies._policy": {"Step": "Hook"},
    "evaluation.policies.fifo": {"insert": "append", "evict": "evict_oldest", "POLICY": "FIFO"},
    "evaluation.studies._figures": {"Figure": "Plot"},
    "placement.coded.problem": {"Solution": "CodedSolution"},
    "placement.comp.problem": {"Problem": "CompProblem"},
    "placement.comp.solver": {"Solution": "CompSolution"},
    "placement.hierarchical.solver": {"Solution": "HierarchicalSolution"},
    "placement.probabilistic.settings": {"Policy": "PolicyName"},
}
"""By released module, the old name and today's."""


def _restore_figures(records: ModuleType) -> None:
    """`Record.metrics` was `Record.figures`."""
    record, initialise = records.Record, records.Record.__init__

    def initialise_by_either_name(
        self: Any, *values: Any, figures: Any = None, **named: Any
    ) -> None:
        initialise(self, *values, **named | ({} if figures is None else {"metrics": figures}))

    record.__init__ = initialise_by_either_name
    record.figures = property(
        lambda self: self.metrics, lambda self, new: setattr(self, "metrics", new)
    )


_RESTORED: dict[str, Callable[[ModuleType], None]] = {
    "records": _restore_figures,
    "models.forecasting": lambda module: setattr(module, "PACKAGE", plugins.KINDS["forecaster"]),
}


def install() -> None:
    sys.meta_path.insert(0, _Finder())
    plugins.FINDERS.append(drop_ins)


def homes_of(module: str) -> list[str]:
    """The modules that stand in for a released one. Empty if it has not moved."""
    return [f"cellcache.{home}" for home in MOVED.get(module.removeprefix("cellcache."), ())]


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: Any = None
    ) -> ModuleSpec | None:
        package, _, key = name.partition(".")
        if package != "cellcache":
            return None
        if key in MOVED:
            return ModuleSpec(name, _Loader(key, None), is_package=not MOVED[key])  # type: ignore[arg-type]
        spec = PathFinder.find_spec(name, path) if key in RENAMED or key in _RESTORED else None
        if spec:
            spec.loader = _Loader(key, spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    """Runs the module's own loader if it has one, and then adds the old names."""

    def __init__(self, key: str, loader: Any) -> None:
        self._key, self._loader = key, loader

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_loader"), name)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if self._loader:
            self._loader.exec_module(module)
        for home in reversed(homes_of(self._key)):
            names = vars(importlib.import_module(home))
            vars(module).update({name: value for name, value in names.items() if name[0] != "_"})
        for old, new in RENAMED.get(self._key, {}).items():
            setattr(module, old, getattr(module, new))
        if self._key in _RESTORED:
            _RESTORED[self._key](module)
