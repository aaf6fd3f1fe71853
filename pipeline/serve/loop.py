"""The loop of `serve`: read, decide, note, and at each slot's start forecast and plan."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from cellcache.datasets.slots import slot_numbers
from cellcache.datasets.trace import Slots
from cellcache.pipeline.deploy.account import Step
from cellcache.pipeline.serve.cells import MacroCells
from cellcache.pipeline.serve.dispatch import Dispatcher
from cellcache.pipeline.serve.driver import Decisions
from cellcache.pipeline.serve.intake import Arrivals, Intake
from cellcache.pipeline.serve.journal import Checkpoint, Journal, Served
from cellcache.pipeline.serve.learning import Forecast, Learner
from cellcache.pipeline.serve.metrics import Metrics
from cellcache.progress import log

_POLL_SECONDS = 0.005
_SENDING_SECONDS = 0.015
"""A pause after each batch, since the threads that send its orders share the interpreter."""
_CHECKPOINT_SECONDS, _SAVING_SECONDS, _RETRY_SECONDS = 1.0, 60.0, 60.0
_MOST_LAG_SECONDS = 0.5
"""Beyond this, orders wait until the logs have been caught up with."""
_MOST_AT_ONCE = 20_000
_MOST_UNWRITTEN = 500_000
"""While the disk is full, further requests wait in the logs."""
_MOST_UNFOLDED_ROWS, _MOST_UNFOLDED_PARTS = 5_000_000, 10_000


@dataclass
class Loop:
    intake: Intake
    cells: MacroCells
    journal: Journal
    checkpoint: Checkpoint
    learner: Learner
    dispatcher: Dispatcher | None
    """None in a dry run, which updates nothing either."""
    steer: Callable[[list[Step]], dict[str, str]] | None
    metrics: Metrics
    slots: Slots
    rows: int
    """The requests so far, the run's included."""
    slot: int
    retrain_seconds: float
    is_patient: bool
    """Whether the logs wait for each forecast, which makes the decisions repeatable."""

    _unwritten: list[Served] = field(default_factory=list)
    _forecast: "Future[Forecast] | None" = None
    _update: "Future[dict[str, Any]] | None" = None
    _rules: "tuple[Future[dict[str, str]], list[Decisions]] | None" = None
    _thread: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1))
    _is_plan_due: bool = False
    _unwritten_rows: int = 0
    _faults: int = 0
    _log_time: float = -math.inf
    _written_at: float = -math.inf
    _saved_at: float = -math.inf
    _updated_at: float = -math.inf

    def __post_init__(self) -> None:
        self._planned_rows = self._updated_rows = self.rows
        self._updated_part = self.checkpoint.part

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            is_full = self._unwritten_rows > _MOST_UNWRITTEN
            if arrivals := None if is_full else self.intake.read():
                self._follow(arrivals)
            else:
                self._idle()
            self.intake.followed()
            self.metrics.add("malformed_lines", self.intake.faults - self._faults)
            self._faults = self.intake.faults
            self.metrics.report_losses()
            self._see_to_jobs()
            # A dry run has nothing to lose, and no update that would clear its many parts.
            pause = _CHECKPOINT_SECONDS if self.dispatcher or is_full else _SAVING_SECONDS
            if time.monotonic() - self._written_at >= pause and self._unwritten:
                self._write()
            if self.is_patient and not arrivals and self._is_done():
                return
            if self.intake.is_at_end or is_full:
                stop.wait(_SENDING_SECONDS if arrivals else _POLL_SECONDS)

    def _is_done(self) -> bool:
        is_idle = self.dispatcher is None or self.dispatcher.is_idle()
        return self.intake.is_at_end and is_idle and not self._rules

    def _idle(self) -> None:
        if self.dispatcher:
            self.dispatcher.pause(False)
        # A slot starts by the clock, if the log keeps to that, also when nobody asks.
        if self.slots.seconds and abs((now := time.time()) - self._log_time) < self.slots.seconds:
            self._enter(int(slot_numbers(self.slots, np.array([now]))[0]))

    def _follow(self, arrivals: Arrivals) -> None:
        if self.dispatcher:
            is_behind = not self.intake.is_at_end and self.intake.lag() > _MOST_LAG_SECONDS
            self.dispatcher.pause(is_behind)
        slot = np.maximum(slot_numbers(self.slots, arrivals.rows.time, self.rows), self.slot)
        cuts = {*(np.flatnonzero(np.diff(slot)) + 1).tolist(), *range(0, len(slot), _MOST_AT_ONCE)}
        done: list[Served] = []
        for start, end in pairwise([*sorted(cuts), len(slot)]):
            self._enter(int(slot[start]), done)
            part = arrivals if end - start == len(slot) else arrivals[np.arange(start, end)]
            promised = self.cells.observe(part, slot[start:end])
            done.append(Served(replace(part.rows, time=part.date), part.station, promised))
            self.rows += end - start
        self._unwritten += done
        self._unwritten_rows += len(slot)
        self._log_time = float(arrivals.rows.time[-1])

    def _enter(self, slot: int, done: list[Served] | None = None) -> None:
        """`done` are the requests before the slot of a batch that has not been noted yet."""
        if slot > self.slot:
            self.slot, self._is_plan_due = slot, self._is_plan_due or self.rows > self._planned_rows
        if self._is_plan_due and not self._forecast and not self._rules:
            self._is_plan_due, self._planned_rows = False, self.rows
            recent = Served.joined([*self._unwritten, *(done or ())])
            self._forecast = self.learner.forecast(self.checkpoint, recent, self.cells.cover_bytes)
            if self.is_patient:
                self._take_forecast(self._forecast)
                self._take_rules(wait=True)

    def plan(self, forecast: Forecast) -> None:
        decisions = self.cells.decide(forecast)
        if self.steer:  # The rules must admit an item before it is fetched.
            self._rules = self._thread.submit(self.steer, self.cells.listed()), decisions
        else:
            self.cells.carry_out(decisions)

    def _take_forecast(self, job: "Future[Forecast]") -> None:
        self._forecast = None
        if error := job.exception():
            self.metrics.error("forecast", f"The forecast failed, so the last plan stands: {error}")
        else:
            self.plan(job.result())

    def _take_rules(self, wait: bool) -> None:
        if self._rules and (wait or self._rules[0].done()):
            (job, decisions), self._rules = self._rules, None
            error = job.exception()
            for name, cause in ({"A cache": str(error)} if error else job.result()).items():
                self.metrics.error("rules", f"{name} did not get its rules: {cause}")
            self.cells.carry_out(decisions)

    def _see_to_jobs(self) -> None:
        if self._forecast and self._forecast.done():
            self._take_forecast(self._forecast)
        self._take_rules(wait=False)
        self._enter(self.slot)
        if self._update and self._update.done():
            self._take_update(self._update)
        is_due = self._planned_rows > self._updated_rows
        is_due &= time.monotonic() - self._updated_at >= self.retrain_seconds
        is_due |= self.rows - self._updated_rows > _MOST_UNFOLDED_ROWS
        is_due |= self.checkpoint.part - self._updated_part > _MOST_UNFOLDED_PARTS
        # Just after a plan, an update has the most time before it delays the next forecast.
        if is_due and self.dispatcher and not (self._update or self._forecast or self.is_patient):
            self._start_update()

    def _start_update(self) -> None:
        self.cells.note_lifetimes()
        self._write()
        self._updated_at, self._updated_rows = time.monotonic(), self.rows
        self._updated_part, self._update = self.checkpoint.part, self.learner.fold(self.checkpoint)

    def _take_update(self, job: "Future[dict[str, Any]]") -> bool:
        self._update = None
        if error := job.exception():
            self.metrics.error("update", f"The run was not updated; its requests are kept: {error}")
            self._updated_at = time.monotonic() - self.retrain_seconds + _RETRY_SECONDS
            self._updated_rows = min(self._updated_rows, self._planned_rows - 1)
        elif metrics := job.result():
            self.metrics.add("updates")
            log.info(
                "serve: the run is at version %(version)s, with champion %(champion)s", metrics
            )
        return not error

    def _write(self, saves: bool = False) -> bool:
        self._written_at, checkpoint = time.monotonic(), self.intake.checkpoint(self.checkpoint)
        try:
            self.journal.write(Served.joined(self._unwritten), checkpoint, self.intake.line_keys())
            self.checkpoint, self._unwritten, self._unwritten_rows = checkpoint, [], 0
            self.intake.checkpointed(checkpoint)
            is_settled = self.dispatcher and (
                self._saved_at > -math.inf or self.dispatcher.is_idle()
            )
            if is_settled and (saves or time.monotonic() - self._saved_at >= _SAVING_SECONDS):
                self._saved_at = time.monotonic()
                self.cells.save()
        except OSError as error:
            self.metrics.error("disk", f"{self.journal.folder} cannot be written: {error}")
            return False
        return True

    def finish(self) -> bool:
        """Note all that was read, and update the run with it. Returns whether that worked."""
        self._thread.shutdown()
        if not self.dispatcher:
            return True
        self.cells.note_lifetimes()
        is_written = self._write(saves=True)
        if self._update:
            self._take_update(self._update)
        self.learner.hurry()
        return self._take_update(self.learner.fold(self.checkpoint)) and is_written
