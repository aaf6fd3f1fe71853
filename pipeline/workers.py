"""Where parallel work runs: on local processes, or on the workers of a Dask scheduler."""

import itertools
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import contextmanager
from functools import partial
from typing import Any

import loky

from cellcache.errors import InputError
from cellcache.parallel import Helper, Workers, using
from cellcache.pipeline.stages.code import code_digest
from cellcache.progress import log, log_to_stderr

_Task = Callable[[], Any]
_CONNECT_SECONDS = 15
_WORKERLESS_SECONDS = 120
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@contextmanager
def workers_for(scheduler: str | None, processes: int | None) -> Iterator[Workers]:
    """Workers that `parallel_map` uses within the block. By default, a process per core."""
    if scheduler and processes is not None:
        raise InputError("Give a scheduler or a number of local workers, not both.")
    if processes is not None and processes < 1:
        raise InputError(f"The number of workers must be 1 or more, not {processes}.")
    workers = _Cluster(scheduler) if scheduler else _Processes(processes or loky.cpu_count())
    try:
        with using(workers), warnings.catch_warnings():
            # loky replaces a worker that has grown, which is welcome and no leak.
            warnings.filterwarnings("ignore", "A worker was restarted")
            yield workers
    finally:
        workers.close()


def _attempt(task: _Task) -> Any:
    try:
        return task()
    except Exception as error:
        return error


def _attempt_with(code: str, task: _Task) -> Any:
    if code != code_digest():
        return InputError("A worker has another version of cellcache. Install the same on all.")
    return _attempt(task)


def start_worker(driver: int, log_level: int) -> None:
    def end_with_driver() -> None:
        """The worker of a killed command must not write into the next one's folder."""
        while os.getppid() == driver:
            time.sleep(0.2)
        os._exit(1)

    log_to_stderr(log_level, bars=False)
    threading.Thread(target=end_with_driver, daemon=True).start()


class _Processes:
    remote = False

    def __init__(self, count: int) -> None:
        self._count = count
        self._pool: Any = None
        self._helpers: list[_Processes] = []
        self._is_dismissed = False

    def run(self, tasks: Iterable[_Task]) -> Iterator[tuple[int, Any]]:
        waiting = enumerate(tasks)
        first = list(itertools.islice(waiting, 2))
        waiting_again = itertools.chain(first, waiting)
        if self._count == 1 or (len(first) < 2 and self._pool is None):
            yield from ((number, _attempt(task)) for number, task in waiting_again)
            return
        running: dict[Any, tuple[int, _Task]] = {}
        while True:
            for number, task in itertools.islice(waiting_again, self._count - len(running)):
                running[self._submit(task)] = (number, task)
            if not running:
                return
            done = wait(running, return_when=FIRST_COMPLETED).done
            if any(isinstance(future.exception(), BrokenExecutor) for future in done):
                done = wait(running).done
            for future in done:
                number, task = running.pop(future)
                lost = isinstance(future.exception(), BrokenExecutor)
                yield number, self._alone(task) if lost else future.exception() or future.result()

    def helpers(self) -> list[Helper]:
        self._helpers = [_Processes(1) for _ in range(self._count - 1)]
        return [each.run_apart for each in self._helpers]

    def run_apart(self, task: _Task) -> Any:
        future = self._submit(task)
        lost = isinstance(future.exception(), BrokenExecutor) and not self._is_dismissed
        return self._alone(task) if lost else future.exception() or future.result()

    def dismiss_helpers(self) -> None:
        for helper in self._helpers:
            helper._is_dismissed = True
            helper.close()

    def _submit(self, task: _Task) -> Any:
        try:
            start = partial(start_worker, os.getpid(), log.getEffectiveLevel())
            self._pool = self._pool or loky.ProcessPoolExecutor(
                self._count, initializer=start, env=ONE_THREAD
            )
            return self._pool.submit(task)
        except BrokenExecutor:
            self.close()
            return self._submit(task)

    def _alone(self, task: _Task) -> Any:
        """A dead process takes the whole pool down; run alone, only the guilty task fails."""
        log.warning("A worker process died; its work is being redone.")
        future = self._submit(task)
        if isinstance(future.exception(), BrokenExecutor):
            return ChildProcessError("A worker process died twice, perhaps for lack of memory")
        return future.exception() or future.result()

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(kill_workers=True)
        self._pool = None


class _Cluster:
    remote = True

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("A scheduler needs Dask: pip install 'dask[distributed]'.") from None
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
        self._workers: set[str] = set()
        self._is_dismissed = False
        self._asking = threading.Lock()

    def run(self, tasks: Iterable[_Task]) -> Iterator[tuple[int, Any]]:
        """Only as many tasks are under way as there are threads, since each carries its input."""
        waiting = enumerate(tasks)
        running: dict[Any, int] = {}
        while True:
            room = max(self._threads() - len(running), 0)
            for number, task in itertools.islice(waiting, room):
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    running[self._client.submit(_attempt_with, code_digest(), task, pure=False)] = (
                        number
                    )
            if not running:
                return
            for future in [future for future in running if future.done()]:
                yield running.pop(future), _attempt(future.result)
            time.sleep(0.05)

    def helpers(self) -> list[Helper]:
        self._is_dismissed = False
        return [self._run_apart] * self._threads()

    def _run_apart(self, task: _Task) -> Any:
        future = self._client.submit(_attempt_with, code_digest(), task, pure=False)
        while not (future.done() or self._is_dismissed):
            self._threads()
            time.sleep(0.1)
        return _attempt(future.result) if future.done() else InterruptedError()

    def dismiss_helpers(self) -> None:
        self._is_dismissed = True

    def _threads(self) -> int:
        for second in range(_WORKERLESS_SECONDS):
            with self._asking:
                threads = self._client.nthreads()
                for lost in sorted(self._workers - set(threads)):
                    log.warning("The worker at %s is gone; any work that it had is redone.", lost)
                self._workers = set(threads)
            if threads:
                return sum(threads.values())
            if second == 1:
                log.warning("The scheduler has no workers; waiting for one.")
            time.sleep(1)
        raise ConnectionError(f"The scheduler had no workers for {_WORKERLESS_SECONDS} seconds")

    def close(self) -> None:
        self._client.close()
