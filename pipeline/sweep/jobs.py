"""A sweep's tasks, as jobs that a worker with or without our disk can do."""

import hashlib
import json
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from cellcache.errors import InputError
from cellcache.parallel import Workers
from cellcache.pipeline.params import Params
from cellcache.pipeline.runs.folder import files_in
from cellcache.pipeline.stages.code import code_digest
from cellcache.pipeline.stages.plugin_inputs import loaded_digest
from cellcache.pipeline.stages.table import Task, Workspace, rewritten
from cellcache.progress import log

_Files = dict[str, bytes]


@dataclass(frozen=True)
class SweepWorkspace(Workspace):
    """One point's view of the folders that all share. Each is named by all that it depends on."""

    code: dict[Task, str]
    sources: str
    """Hashes of each task's code, and of the logs."""
    keeps_plans = False

    def folder(self, task: Task) -> Path:
        before = [self.folder(each).name for each in task.inputs(self.params)]
        key = json.dumps([task, self.code[task], self.sources, before, task.settings(self.params)])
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

    def run(self) -> None:
        for task in self.tasks:
            self.work.run(task)


class _OtherCodeError(Exception):
    """A worker's plugin is not the one that the job's folders are named for."""


def code_of(task: Task, params: Params) -> str:
    """A hash of the code that the task runs in this process, and of the files that it reads."""
    plugins = [loaded_digest(plugin, params) for plugin in task.used_plugins()]
    return " ".join([code_digest(), *plugins])


def run_jobs(jobs: list[Job], workers: Workers) -> Iterator[tuple[Job, Exception | None]]:
    """Yield each job as it ends, with its error. By then its output is on this machine's disk."""
    sent: list[Job] = []
    kept: list[Job] = []
    for job in jobs:
        if all(task.is_portable() for task in job.tasks):
            sent.append(job)
        else:
            kept.append(job)
    calls: Iterable[Callable[[], object]] = (
        _shipped(job) if workers.remote else partial(_run_if_same, job) for job in sent
    )
    for number, result in workers.run(calls):
        job = sent[number]
        if isinstance(result, _OtherCodeError):
            if workers.remote:
                log.warning("A worker has another version of a plugin, so its job is done here.")
            kept.append(job)
            continue
        if isinstance(result, dict):
            for output in job.outputs:
                _unpack(result[output.name], output)
        yield job, result if isinstance(result, Exception) else None
    for job in kept:
        yield job, _run_here(job)


def _run_here(job: Job) -> Exception | None:
    try:
        job.run()
    except Exception as error:  # One point's failure must not end the sweep.
        return error
    return None


def _run_if_same(job: Job) -> None:
    try:
        is_same = all(job.work.code[x] == code_of(x, job.work.params) for x in job.tasks)
    except InputError:  # It lacks the plugin, or a file that the plugin reads.
        is_same = False
    if not is_same:
        raise _OtherCodeError
    job.run()


def _shipped(job: Job) -> Callable[[], dict[str, _Files]]:
    return partial(_on_worker, job, {path.name: _pack(path) for path in job.inputs})


def _on_worker(job: Job, inputs: dict[str, _Files]) -> dict[str, _Files]:
    with tempfile.TemporaryDirectory(prefix="cellcache-") as root:
        for name, files in inputs.items():
            _unpack(files, Path(root, name))
        local = replace(job, work=replace(job.work, root=Path(root)))
        _run_if_same(local)
        return {output.name: _pack(output) for output in local.outputs}


def _pack(folder: Path) -> _Files:
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files_in(folder)}


def _unpack(files: _Files, folder: Path) -> None:
    with rewritten(folder) as draft:
        for name, content in files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(content)
