"""A sweep's tasks, as jobs that a worker with or without our disk can do."""

import hashlib
import json
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from cellcache.errors import InputError
from cellcache.parallel import Workers
from cellcache.pipeline.params import Params
from cellcache.pipeline.runs.folder import files_in
from cellcache.pipeline.stages.code import code_digest
from cellcache.pipeline.stages.table import RunPlan, Task, Workspace, rewritten

_Files = dict[str, bytes]


@dataclass(frozen=True)
class SweepWorkspace(Workspace):
    """One point's view of the folders that all share. Each is named by all that it depends on."""

    code: str
    sources: str
    """Hashes of the code, and of the files that are read."""
    keeps_plans = False

    def folder(self, task: Task) -> Path:
        before = [self.folder(each).name for each in task.inputs(self.params)]
        key = json.dumps([task, self.code, self.sources, before, task.settings(self.params)])
        return self.root / f"{task.stage}-{hashlib.sha256(key.encode()).hexdigest()[:16]}"


@dataclass(frozen=True)
class Job:
    """Tasks of one point that need nothing of each other."""

    work: SweepWorkspace
    tasks: tuple[Task, ...]

    @property
    def outputs(self) -> list[Path]:
        return [self.work.folder(task) for task in self.tasks]

    @property
    def inputs(self) -> set[Path]:
        return {
            self.work.folder(each) for task in self.tasks for each in task.inputs(self.work.params)
        }

    def __call__(self) -> None:
        for task in self.tasks:
            self.work.run(task)


def code_of(params: Params) -> str:
    """A hash of the code that a point runs, other packages' components included."""
    modules = {m for task in RunPlan.of(params).tasks() for m in task.components(params)}
    return code_digest(tuple(sorted(modules)))


def run_jobs(jobs: list[Job], workers: Workers) -> Iterator[tuple[Job, Exception | None]]:
    """Yield each job as it ends, with its error. By then its output is on this machine's disk."""
    for number, result in workers.run(map(_shipped, jobs) if workers.remote else jobs):
        if isinstance(result, dict):
            for output in jobs[number].outputs:
                _unpack(result[output.name], output)
        yield jobs[number], result if isinstance(result, Exception) else None


def _shipped(job: Job) -> Callable[[], dict[str, _Files]]:
    return partial(_on_worker, job, {path.name: _pack(path) for path in job.inputs})


def _on_worker(job: Job, inputs: dict[str, _Files]) -> dict[str, _Files]:
    if job.work.code != code_of(job.work.params):
        raise InputError("A worker has another version of a plugin. Install the same on all.")
    with tempfile.TemporaryDirectory(prefix="cellcache-") as root:
        for name, files in inputs.items():
            _unpack(files, Path(root, name))
        local = replace(job, work=replace(job.work, root=Path(root)))
        local()
        return {output.name: _pack(output) for output in local.outputs}


def _pack(folder: Path) -> _Files:
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files_in(folder)}


def _unpack(files: _Files, folder: Path) -> None:
    with rewritten(folder) as draft:
        for name, content in files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(content)
