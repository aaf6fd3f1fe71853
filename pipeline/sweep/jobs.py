"""One stage of one point, as a job that a worker with or without our disk can do."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

from cellcache.datasets.store import load_trace
from cellcache.datasets.trace import Trace
from cellcache.errors import InputError
from cellcache.evaluation.network import catalog_bytes, resolve_capacity
from cellcache.evaluation.registry import BOUNDS, resolve_strategy
from cellcache.evaluation.simulation import simulate
from cellcache.models.forecasting import needs_training
from cellcache.parallel import Workers
from cellcache.pipeline.imports import code_digest
from cellcache.pipeline.lineup import Lineup
from cellcache.pipeline.manifest import files_in
from cellcache.pipeline.run_folder import write_json
from cellcache.pipeline.stages.forecast import run_forecast
from cellcache.pipeline.sweep.store import PointStore
from cellcache.pipeline.workspace import rewritten

FIGURES = "figures.json"
_Files = dict[str, bytes]


@dataclass(frozen=True)
class Job:
    stage: Literal["train", "forecast", "point"]
    store: PointStore
    forecasters: tuple[str, ...] = ()
    """The one to run, or those that a point's strategies read."""

    @property
    def output(self) -> Path:
        if self.stage == "forecast":
            return self.store.forecast(self.forecasters[0])
        return self.store.trained if self.stage == "train" else self.store.figures

    @property
    def inputs(self) -> list[Path]:
        if self.stage == "point":
            return [self.store.trace, *map(self.store.forecast, self.forecasters)]
        trained = any(map(needs_training, self.forecasters))
        return [self.store.trace, *([self.store.trained] if trained else [])]

    def __call__(self) -> None:
        store, trace = self.store, load_trace(self.store.trace)
        if self.stage == "train":
            from cellcache.pipeline.stages.train import run_train  # torch takes seconds to import

            run_train(trace, store.params, store)
        elif self.stage == "forecast":
            run_forecast(self.forecasters[0], trace, store.params, store)
        else:
            _replay_point(trace, store)


def run_jobs(jobs: list[Job], workers: Workers) -> Iterator[tuple[Job, Exception | None]]:
    """Yield each job as it ends, with its error. By then its output is on this machine's disk."""
    for number, result in workers.run(map(_shipped, jobs) if workers.remote else jobs):
        if isinstance(result, dict):
            _unpack(result, jobs[number].output)
        yield jobs[number], result if isinstance(result, Exception) else None


def _replay_point(trace: Trace, store: PointStore) -> None:
    params, lineup = store.params, Lineup.of(store.params)
    lineup.check_against(trace, params)
    capacity = resolve_capacity(trace, params)
    bounds = [bound for bound in map(resolve_strategy, BOUNDS) if not bound.obstacle(trace)]
    sizes = {"capacity_bytes": int(capacity.sum()), "catalog_bytes": catalog_bytes(trace)}
    rows = []
    for name, strategy in {each.name: each for each in (*lineup.strategies, *bounds)}.items():
        forecast = store.forecast(strategy.forecaster) if strategy.forecaster else None
        figures = simulate(name, trace, forecast, params, capacity).record.figures
        rows.append({"strategy": name, "kind": strategy.kind, **sizes, **figures})
    with rewritten(store.figures) as folder:
        write_json(folder / FIGURES, rows)


def _shipped(job: Job) -> Callable[[], _Files]:
    return partial(_on_worker, job, {path.name: _pack(path) for path in job.inputs}, code_digest())


def _on_worker(job: Job, inputs: dict[str, _Files], code: str) -> _Files:
    if code != code_digest():
        raise InputError("A worker has another version of cellcache. Install the same on all.")
    with tempfile.TemporaryDirectory(prefix="cellcache-") as root:
        for name, files in inputs.items():
            _unpack(files, Path(root, name))
        local = replace(job, store=replace(job.store, root=Path(root)))
        local()
        return _pack(local.output)


def _pack(folder: Path) -> _Files:
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files_in(folder)}


def _unpack(files: _Files, folder: Path) -> None:
    with rewritten(folder) as draft:
        for name, content in files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(content)
