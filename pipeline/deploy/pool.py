"""A pool of workers that takes the steps of a `warm`, with retries, until done or stopped."""

import hashlib
import json
import re
import ssl
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import BinaryIO

from cellcache.pipeline.deploy import exchanges
from cellcache.pipeline.deploy.account import IN_CACHE, Account, Result, Status, Step
from cellcache.pipeline.deploy.caches import CacheServer
from cellcache.pipeline.deploy.connection import Connection, NoAnswer, RetryableError, Unreachable
from cellcache.pipeline.deploy.files import state_folder
from cellcache.pipeline.deploy.limits import Limits, RateLimiter, Stopped
from cellcache.pipeline.deploy.purges import doubt_sliced_purges, purge
from cellcache.progress import log
from cellcache.units import format_bytes

_FORMAT_VERSION = 1
_KEPT_SECONDS = 7 * 86400

_FIRST_BACK_OFF = 0.5
_LONGEST_BACK_OFF = 30.0
_SILENT_STEPS_OF_A_DEAD_CACHE = 20
_SMALLEST_SIZE_LIMIT = 100_000_000
_PROGRESS_SECONDS = 5.0


class Journal:
    """A file of its date and then step numbers, named after the steps and the addresses."""

    def __init__(self, steps: Sequence[Step], caches: Mapping[str, CacheServer]) -> None:
        digest = hashlib.sha256()
        for step in steps:
            digest.update(json.dumps([caches[step.cache].address, step.action, step.item]).encode())
        self.tried: set[int] = set()
        self._file: BinaryIO | None = None
        try:
            self._open(f"{digest.hexdigest()[:32]}.v{_FORMAT_VERSION}")
        except (OSError, RuntimeError) as error:
            log.warning("warm: no journal (%s); a second warm starts from the top.", error)

    def note(self, number: int) -> None:
        if self._file and number not in self.tried:
            with suppress(OSError, ValueError):
                self._file.write(b"%d\n" % number)

    def close(self, *, finished: bool) -> None:
        if self._file:
            self._file.close()
            if finished:
                Path(self._file.name).unlink(missing_ok=True)

    def _open(self, name: str) -> None:
        folder = state_folder("warm")
        folder.mkdir(parents=True, exist_ok=True)
        for old in folder.glob("*.v[0-9]"):
            with suppress(FileNotFoundError):
                # One that an earlier release left has no date, and goes unless it is ours.
                date = re.match(rb"begun@([0-9]{1,12})\n", old.read_bytes())
                if time.time() - int(date[1]) > _KEPT_SECONDS if date else old.name != name:
                    old.unlink()
        self._file = (folder / name).open("ab", buffering=0)
        if not self._file.tell():
            self._file.write(b"begun@%d\n" % time.time())
        lines = (folder / name).read_bytes().split()
        self.tried = {int(line[:18]) for line in lines if line.isdigit()}


class WorkerPool:
    def __init__(self, account: Account, caches: Mapping[str, CacheServer], limits: Limits) -> None:
        self._account, self._caches, self._limits = account, caches, limits
        self._steps = [step for step in account.steps if step.status == Status.PENDING]
        self._limiter = RateLimiter(limits.bytes_per_second)
        self._next_progress = time.monotonic() + _PROGRESS_SECONDS
        self._connections: dict[int, Connection] = {}
        self._silent_steps: Counter[str] = Counter()
        self._dead: dict[str, str] = {}
        self._errors: list[Exception] = []
        self._planned_bytes: Counter[str] = Counter()
        for step in account.steps:
            self._planned_bytes[step.cache] += 0 if step.evicts else step.size
        self._tls = ssl.create_default_context()
        self._journal = Journal(self._steps, caches)

    def work(self, stage_of: Callable[[Step], object]) -> None:
        """Each run of steps with the same stage ends before the next begins."""
        try:
            self._watch()
            if self._journal.tried:
                log.info("warm: going on after %s steps", f"{len(self._journal.tried):,}")
            order = sorted(range(len(self._steps)), key=self._journal.tried.__contains__)
            for _, numbers in groupby(order, lambda number: stage_of(self._steps[number])):
                self._distribute(numbers)
            if any(step.fetched_bytes for step in self._steps):
                log.info("warm: checking that the caches still hold everything")
                self._distribute(n for n, s in enumerate(self._steps) if s.status in IN_CACHE)
            doubt_sliced_purges(self._steps)
            self._reach_the_others()
        except Stopped:
            self._account.stopped = "window"
        except KeyboardInterrupt:
            self._account.stopped = "interrupted"
        finally:
            self._journal.close(finished=self._account.finished)

    def _reach_the_others(self) -> None:
        """A cache whose rows need no request, or that only got rules, must still be there."""
        asked = {step.cache for step in self._steps}
        planned = {step.cache for step in self._account.steps if step.status != Status.SKIPPED}
        for name, cache in self._caches.items():
            if name in asked or not (name in planned or cache.rules):
                continue
            connection = Connection(cache, self._limiter, self._limits.timeout, self._tls)
            for attempt in range(self._limits.retries + 1):
                self._watch()
                try:
                    connection.reach()
                    break
                except Unreachable as error:
                    if attempt == self._limits.retries:
                        self._account.unreached[name] = str(error)
                    else:
                        self._limiter.sleep(_back_off(attempt))

    def _distribute(self, numbers: Iterable[int]) -> None:
        self._watch()
        queue = deque(numbers)
        # Daemons, since a thread that is looking up or connecting to a host cannot be woken.
        threads = [
            threading.Thread(target=self._take_from, args=(queue, worker), daemon=True)
            for worker in range(min(self._limits.concurrency, len(queue)))
        ]
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                while thread.is_alive():
                    thread.join(0.05)
                    self._watch()
            if self._errors:
                raise self._errors[0]
        except BaseException:
            self._stop(threads)
            raise

    def _watch(self) -> None:
        now = time.monotonic()
        if now >= self._limits.deadline:
            raise Stopped
        if now >= self._next_progress:
            self._next_progress = now + _PROGRESS_SECONDS
            done = sum(step.status != Status.PENDING for step in self._steps)
            fetched = format_bytes(sum(step.fetched_bytes for step in self._steps))
            log.info("warm: %s of %s, %s fetched", f"{done:,}", f"{len(self._steps):,}", fetched)

    def _stop(self, threads: Sequence[threading.Thread]) -> None:
        self._limiter.stopping.set()
        for connection in list(self._connections.values()):
            connection.abort()
        patience = time.monotonic() + 1
        for thread in threads:
            if thread.is_alive():
                thread.join(max(patience - time.monotonic(), 0))

    def _take_from(self, queue: deque[int], worker: int) -> None:
        try:
            while (number := _next_in(queue)) is not None:
                self._do(number, worker)
        except Stopped:
            pass
        except Exception as error:
            self._errors.append(error)
            self._limiter.stopping.set()
        finally:
            if connection := self._connections.pop(worker, None):
                connection.close()

    def _do(self, number: int, worker: int) -> None:
        step = self._steps[number]
        for attempt in range(self._limits.retries + 1):
            if step.cache in self._dead:
                step.status, step.reason = Status.FAILED, self._dead[step.cache]
                return
            try:
                step.status, step.reason = self._attempt(step, self._connection(worker, step))
                self._silent_steps[step.cache] = 0
                break
            except RetryableError as error:
                self._limiter.sleep(0)  # What our own abort broke has not failed.
                if attempt == self._limits.retries:
                    self._give_up(step, error)
                else:
                    self._limiter.sleep(max(_back_off(attempt), error.retry_after))
        if step.cache not in self._dead:
            self._journal.note(number)

    def _attempt(self, step: Step, connection: Connection) -> Result:
        assert step.url
        if step.evicts:
            return purge(connection, step, step.url)
        exchange = exchanges.recheck if step.status in IN_CACHE else exchanges.hold
        most_bytes = max(self._planned_bytes[step.cache], _SMALLEST_SIZE_LIMIT)
        return exchange(connection, step, step.url, most_bytes)

    def _give_up(self, step: Step, error: RetryableError) -> None:
        step.status, step.reason = Status.FAILED, str(error)
        silent = self._silent_steps[step.cache] + 1 if isinstance(error, NoAnswer) else 0
        self._silent_steps[step.cache] = silent
        is_dead = isinstance(error, Unreachable) or silent >= _SILENT_STEPS_OF_A_DEAD_CACHE
        reason = f"gave up on the cache: {error}" if silent else str(error)
        if is_dead and self._dead.setdefault(step.cache, reason) is reason:
            log.warning("warm: %s is left for now: %s", step.cache, error)

    def _connection(self, worker: int, step: Step) -> Connection:
        cache, current = self._caches[step.cache], self._connections.get(worker)
        if current is None or current.cache is not cache:
            if current:
                current.close()
            current = Connection(cache, self._limiter, self._limits.timeout, self._tls)
            self._connections[worker] = current
        return current


def _back_off(attempt: int) -> float:
    return min(_FIRST_BACK_OFF * 2 ** min(attempt, 10), _LONGEST_BACK_OFF)


def _next_in(queue: deque[int]) -> int | None:
    try:
        return queue.popleft()
    except IndexError:
        return None
