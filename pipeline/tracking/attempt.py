"""A run while it is being made: when each stage ran, its curves so far, and its failure."""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from cellcache.pipeline.tracking import mirror
from cellcache.pipeline.tracking.notes import WHOLE, Note, Notes
from cellcache.progress import listening
from cellcache.records import Record

if TYPE_CHECKING:
    from cellcache.pipeline.tracking.runs import RunLog

_SECONDS_BETWEEN_BATCHES = 1.0


class Attempt(Notes):
    def live(self, action: Callable[["RunLog"], object]) -> None:
        """Tell MLflow, in silence if it does not answer: `finish` tries again, and warns."""
        whole = self.read().get(WHOLE)
        if not whole or whole.is_unreachable or not self.params.tracking.enabled:
            return
        if not mirror.guarded(lambda: action(self._log()), self.params.tracking):
            self.write(WHOLE, self.read()[WHOLE].model_copy(update={"is_unreachable": True}))

    def _log(self) -> "RunLog":
        from cellcache.pipeline.tracking.runs import RunLog

        return RunLog(self)

    @contextmanager
    def task(self, name: str) -> Iterator[None]:
        """Time the task, and pass on the points of its curves."""
        self.write(name, Note(started=time.time()))
        stream = _Stream(self, name)
        try:
            with listening(stream.add):
                yield
        finally:
            stream.send()
        if note := self.read().get(name):
            note.ended = time.time()
            note.sent = set() if self.read()[WHOLE].is_unreachable else stream.names
            self.write(name, note)
            if note.run_id:
                self.live(lambda log: log.tracker.end(note.run_id or ""))

    def ran(self, name: str, started: float, ended: float) -> None:
        """For a task that ran elsewhere."""
        self.write(name, Note(started=started, ended=ended))

    @contextmanager
    def reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            cause = error
            self.live(lambda log: log.fail(cause))
            shutil.rmtree(self.notes, ignore_errors=True)
            raise

    def finish(self, promotes: bool) -> None:
        """Log the run, which is now whole in `out`. If it `promotes`, its model is the champion."""
        mirror.guarded(lambda: self._log().finish(promotes), self.params.tracking, self.out)
        shutil.rmtree(self.notes, ignore_errors=True)


class _Stream:
    def __init__(self, attempt: Attempt, task: str) -> None:
        self.names: set[str] = set()
        self._attempt, self._task = attempt, task
        self._waiting = Record()
        self._due = 0.0

    def add(self, curve: str, step: int, value: float) -> None:
        self.names.add(curve)
        self._waiting.curves.setdefault(curve, []).append((step, value))
        if time.monotonic() >= self._due:
            self.send()

    def send(self) -> None:
        batch, self._waiting = self._waiting, Record()
        if batch.curves:
            self._attempt.live(lambda log: log.tracker.log(log.child(self._task), batch))
            self._due = time.monotonic() + _SECONDS_BETWEEN_BATCHES
