"""Runs a plan's tasks as soon as their inputs are there: in this process, and on helpers.

This process follows the longest chain of tasks, and local helpers take the others. Remote helpers
take them all. A helper gets only the workspace's path and a hash of the inputs. If it finds other
contents there, or fails, the task is done here.
"""

import hashlib
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Protocol

from cellcache.parallel import Helper, Workers
from cellcache.pipeline.stages.functions import RECORD
from cellcache.pipeline.stages.plugin_inputs import loaded_digest
from cellcache.pipeline.stages.table import Task, Workspace
from cellcache.progress import log


class Timekeeper(Protocol):
    def task(self, name: str) -> AbstractContextManager[None]: ...

    def ran(self, name: str, started: float, ended: float) -> None: ...


class Schedule:
    def __init__(self, work: Workspace, tasks: Sequence[Task], timekeeper: Timekeeper) -> None:
        """The inputs that are not among `tasks` are there already."""
        self._work, self._timekeeper = work, timekeeper
        self._inputs = {task: set(task.inputs(work.params)) & set(tasks) for task in tasks}

        @cache
        def chain(task: Task) -> int:
            """The work from this task to the end of the longest chain, roughly."""
            later = (other for other, inputs in self._inputs.items() if task in inputs)
            return 1 + task.learns(work.params) * 3 + max(map(chain, later), default=0)

        self._waiting = sorted(tasks, key=chain, reverse=True)
        self._unfinished = set(tasks)
        self._only_here = {task for task in tasks if not task.is_portable()}
        self._changed = threading.Condition()
        self._is_over = False

    def run(self, workers: Workers | None) -> None:
        helpers = workers.helpers() if workers and len(self._waiting) > 1 else []
        threads = [threading.Thread(target=self._feed, args=(x,), daemon=True) for x in helpers]
        is_spared = bool(helpers and workers and workers.remote)

        def wanted(task: Task) -> bool:
            return task in self._only_here or not is_spared

        task = None if is_spared else self._take(wanted)
        try:
            for thread in threads:
                thread.start()
            while task := task or self._take(wanted):
                with self._timekeeper.task(str(task)):
                    self._work.run(task)
                # The next is taken at once, so that no helper takes it to import torch again.
                with self._changed:
                    self._finish(task)
                    task = self._take(wanted)
        finally:
            with self._changed:
                self._is_over = True
                self._changed.notify_all()
            if workers:
                workers.dismiss_helpers()
            for thread in threads:
                if thread.is_alive():
                    thread.join()

    def _feed(self, helper: Helper) -> None:
        work = self._work
        while task := self._take(lambda each: each not in self._only_here, spares_torch=True):
            started = time.time()
            try:
                outcome = helper(partial(_run_if_same, work, task, _identity(work, task)))
                is_done = outcome is True and work.folder(task).is_dir()
                if is_done:
                    self._timekeeper.ran(str(task), started, time.time())
            except Exception as error:  # Whatever it was, this process meets it or does without.
                outcome, is_done = error, False
            with self._changed:
                if is_done:
                    self._finish(task)
                    continue
                log.debug("%s is left to this process: %r", task, outcome)
                self._only_here.add(task)
                self._waiting.insert(0, task)
                self._changed.notify_all()

    def _take(self, wanted: Callable[[Task], bool], spares_torch: bool = False) -> Task | None:
        """Waits for a `wanted` task whose inputs are there. None once all is done."""
        with self._changed:
            while self._unfinished and not self._is_over:
                ready = [
                    x for x in self._waiting if wanted(x) and not self._inputs[x] & self._unfinished
                ]
                if ready:
                    light = [x for x in ready if spares_torch and not x.learns(self._work.params)]
                    self._waiting.remove(task := (light or ready)[0])
                    return task
                self._changed.wait()
        return None

    def _finish(self, task: Task) -> None:
        self._unfinished.remove(task)
        self._changed.notify_all()


def _identity(work: Workspace, task: Task) -> list[str]:
    """The hashes of its inputs' records, which hold the trace's fingerprint, and of its plugins."""
    records = [work.folder(each) / RECORD for each in task.inputs(work.params)]
    inputs = [hashlib.sha256(record.read_bytes()).hexdigest() for record in records]
    return inputs + [loaded_digest(plugin, work.params) for plugin in task.used_plugins()]


def _run_if_same(work: Workspace, task: Task, identity: list[str]) -> bool:
    if _identity(work, task) != identity:
        return False
    work.run(task)
    return True
