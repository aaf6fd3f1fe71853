"""The table of stages, which `cellcache run`, DVC and `cellcache sweep` all read."""

import glob
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple, Self

from cellcache import plugins
from cellcache.columns import spilling_to
from cellcache.datasets.settings import CellSettings, TraceSettings
from cellcache.datasets.trace import Trace
from cellcache.errors import InputError
from cellcache.evaluation.registry import BOUNDS as BOUND_NAMES
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.replay.strategy import Kind, Strategy
from cellcache.evaluation.settings import NetworkSettings, SimulationSettings
from cellcache.files import link_or_copy
from cellcache.parallel import using
from cellcache.pipeline.params import Params, flattened
from cellcache.pipeline.stages import functions
from cellcache.pipeline.stages.functions import Call
from cellcache.progress import log
from cellcache.settings import Settings
from cellcache.units import format_bytes, parse_share


@dataclass(frozen=True)
class Stage:
    run: Callable[[Call], None]
    folder: str
    """Of its output, in a workspace."""
    params: tuple[str, ...]
    """The keys and sections that it reads. It also reads its tasks' `inputs`."""
    per: Literal["forecaster", "strategy"] | None = None
    """What it has one task for each of."""
    replays: bool = False
    """Whether it replays strategies, which spread several macro cells over the workers."""


def _keys(settings: type[Settings], network: Iterable[str]) -> tuple[str, ...]:
    others = (key for key in settings.model_fields if key != "network")
    return (*others, *(f"network.{key}" for key in network))


_CACHE_KEYS = [key for key in NetworkSettings.model_fields if key not in CellSettings.model_fields]
_SIMULATION = _keys(SimulationSettings, _CACHE_KEYS)

STAGES = {
    "ingest": Stage(functions.ingest, "trace", _keys(TraceSettings, CellSettings.model_fields)),
    "train": Stage(functions.train, "trained", ("seed", "rating")),
    "forecast": Stage(functions.forecast, "forecasts", ("seed", "forecast"), per="forecaster"),
    "simulate": Stage(functions.simulate, "outcomes", _SIMULATION, per="strategy", replays=True),
    "bounds": Stage(functions.bounds, "bounds", _SIMULATION, replays=True),
}


class Task(NamedTuple):
    """A stage, with its forecaster or strategy if it has one."""

    stage: str
    name: str = ""

    def __str__(self) -> str:
        return f"{self.stage}@{self.name}" if self.name else self.stage

    def inputs(self, params: Params) -> list["Task"]:
        """The tasks whose output it reads."""
        if self == INGEST:
            return []
        per = STAGES[self.stage].per
        if per == "forecaster" and plugins.find(per, self.name).needs_training:
            return [INGEST, TRAIN]
        strategy = resolve_strategy(self.name, params.options) if per == "strategy" else None
        if strategy and strategy.forecaster:
            return [INGEST, Task("forecast", strategy.forecaster)]
        return [INGEST]

    def learns(self, params: Params) -> bool:
        """Whether it starts from the train stage, and so is likely to be slow and to use torch."""
        return self == TRAIN or any(each.learns(params) for each in self.inputs(params))

    def components(self, params: Params) -> list[str]:
        """The modules that it loads by name, which no import statement shows."""
        if self == INGEST:
            return [each.module for each in plugins.components("format").values() if each.module]
        if STAGES[self.stage].per == "forecaster":
            return list(filter(None, [plugins.find("forecaster", self.name).module]))
        names = BOUND_NAMES if self == BOUNDS else filter(None, [self.name])
        return [m for name in names for m in resolve_strategy(name, params.options).modules]

    def used_plugins(self) -> list[plugins.Component]:
        """The components that it may load, other than built-in ones that read no files."""
        per = STAGES[self.stage].per
        if self == INGEST:
            found = list(plugins.components("format").values())
        elif per == "forecaster":
            found = [plugins.find(per, self.name)]
        else:
            names = BOUND_NAMES if self == BOUNDS else [self.name.partition(":")[0]]
            found = [each for name in names for each in _behind_strategy(name)]
        return [each for each in found if each.reads or not each.is_built_in]

    def is_portable(self) -> bool:
        """Whether another process can run it, or a part of it."""
        return all(each.is_installed for each in self.used_plugins())

    def settings(self, params: Params) -> dict[str, object]:
        """The values of the parameters that it reads, by their dotted keys."""
        read = tuple(f"{key}." for key in STAGES[self.stage].params)
        values = flattened(params.model_dump(mode="json"))
        return {key: value for key, value in values.items() if f"{key}.".startswith(read)}


def _behind_strategy(name: str) -> Iterator[plugins.Component]:
    policy = name.removesuffix("-lcd").removesuffix("-pooled")
    for kind, own_name in (("strategy", name), ("scheme", name), ("policy", policy)):
        if component := plugins.components(kind).get(own_name):
            yield component


INGEST, TRAIN, BOUNDS = Task("ingest"), Task("train"), Task("bounds")


@dataclass(frozen=True)
class RunPlan:
    """What the parameters ask to be run."""

    params: Params
    strategies: tuple[Strategy, ...]
    deployed: Strategy | None
    """None in a quick look, and if only bounds and pooled caches are run."""

    @classmethod
    def of(cls, params: Params) -> Self:
        """Raises for a name that is unknown, or a deployment that is impossible."""
        for name in params.options:
            resolve_strategy(name, params.options)
        strategies = tuple(resolve_strategy(name, params.options) for name in params.strategies)
        if not resolve_strategy(params.deploy, params.options).deployable:
            raise InputError(f"Parameter deploy: {params.deploy} is no plan for this network.")
        is_whole = parse_share(params.quick_look) == 1
        usable = [strategy for strategy in strategies if strategy.deployable and is_whole]
        named = [strategy for strategy in usable if strategy.name == params.deploy]
        return cls(params, strategies, next(iter(named + usable), None))

    def rounds(self) -> list[list[Task]]:
        """Every task that is needed. Each needs only those of earlier rounds."""
        depth = self._depths()
        rounds = range(max(depth.values()) + 1)
        return [[task for task in self.tasks() if depth[task] == number] for number in rounds]

    def tasks(self) -> list[Task]:
        """By round, and within each the slowest stages first, for the sake of parallel workers."""
        depth = self._depths()
        return sorted(depth, key=lambda task: (depth[task], list(STAGES).index(task.stage)))

    def _depths(self) -> dict[Task, int]:
        depth: dict[Task, int] = {}

        def visit(task: Task) -> int:
            if task not in depth:
                depth[task] = 1 + max(map(visit, task.inputs(self.params)), default=-1)
            return depth[task]

        for task in [*(Task("simulate", s.name) for s in self.strategies), BOUNDS]:
            visit(task)
        return depth

    def results(self, work: "Workspace") -> dict[str, tuple[Kind, Path]]:
        """The kind and the folder of each strategy and bound, once all tasks have run."""
        found = {s.name: (s.kind, work.folder(Task("simulate", s.name))) for s in self.strategies}
        return found | {
            path.name: ("bound", path) for path in sorted(work.folder(BOUNDS).iterdir())
        }

    def check_against(self, trace: Trace) -> None:
        """Raise now for what would otherwise fail only after the training."""
        from cellcache.datasets.regions import refuse_idle_macros
        from cellcache.evaluation.replay.network import resolve_capacity
        from cellcache.evaluation.simulation import refuse_crowded_macros

        capacity = resolve_capacity(trace, self.params)
        largest, smallest = capacity.max(), trace.catalog.size.min()
        if smallest > largest:
            log.warning(
                "Even the smallest item (%s) is larger than every cache (%s at most), so no whole "
                "item can be stored. Check network.cell_cache and catalog.size.",
                *(format_bytes(int(smallest)), format_bytes(int(largest))),
            )
        refuse_idle_macros(trace)
        refuse_crowded_macros(self.strategies, trace, self.params, capacity)
        for strategy in self.strategies:
            if reason := strategy.unmet_precondition(trace):
                raise InputError(f"Parameter strategies: {strategy.name} cannot run: {reason}")


@dataclass(frozen=True)
class Workspace:
    """Where the tasks leave their output: `work/` under DVC, a temporary folder under `run`."""

    root: Path
    params: Params
    is_temporary: bool = field(default=False, kw_only=True)
    keeps_plans = True
    """Without them, a replay leaves only its metrics."""

    def folder(self, task: Task) -> Path:
        return self.root / STAGES[task.stage].folder / task.name

    def carry(self, source: Path | str, target: Path | str) -> None:
        """Put one of its files into a run. A lasting workspace's files belong to DVC."""
        (link_or_copy if self.is_temporary else shutil.copyfile)(source, target)

    def run(self, task: Task) -> None:
        """Write the task's folder, in one step."""
        inputs = {each.stage: self.folder(each) for each in task.inputs(self.params)}
        with rewritten(self.folder(task)) as out, spilling_to(out), ExitStack() as stack:
            if not task.is_portable():
                stack.enter_context(using(None))
            STAGES[task.stage].run(Call(task.name, self.params, inputs, out, self.keeps_plans))


@contextmanager
def rewritten(folder: Path) -> Iterator[Path]:
    """An empty folder that takes the place of `folder` if the block succeeds."""
    # A worker that was given up for lost may still be writing its own draft.
    for stale in folder.parent.glob(f".{glob.escape(folder.name)}.draft*"):
        shutil.rmtree(stale, ignore_errors=True)
    draft = folder.with_name(f".{folder.name}.draft-{secrets.token_hex(4)}")
    draft.mkdir(parents=True)
    try:
        yield draft
        shutil.rmtree(folder, ignore_errors=True)
        draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
