"""The work on the whole run, which a second process does: forecasts and updates."""

import os
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import loky
import numpy as np
import pyarrow as pa

from cellcache.arrays import Ints, union
from cellcache.datasets.expiry.items import Expiry
from cellcache.datasets.extension import append_placed
from cellcache.datasets.store import load_trace
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.models.forecaster import Forecaster, Weights
from cellcache.models.forecasting import load_forecaster, one_thread
from cellcache.models.regional import is_regional, macro_cell_part
from cellcache.models.storage.store import with_tail
from cellcache.pipeline.params import params_from
from cellcache.pipeline.runs.folder import RunFolder, read_manifest
from cellcache.pipeline.serve.journal import Checkpoint, Journal, Served
from cellcache.pipeline.serve.seen import updated_until
from cellcache.pipeline.workers import ONE_THREAD, start_worker
from cellcache.progress import log

_IDLE_SECONDS = 120
"""After this the process ends, and gives its memory back."""


@dataclass(frozen=True)
class Forecast:
    """An outlook that holds whatever the items' codes are."""

    outlook: Outlook
    """Its items are places in `ids`."""
    ids: pa.Array
    sizes: Ints
    heads: Weights
    """From `Forecaster.request_heads`."""
    is_regional: bool
    """Whether each macro cell has a model of its own."""
    expiry: Expiry | None = None
    """Of `ids`, as the requests so far show it."""

    @classmethod
    def of(cls, forecaster: Forecaster, cover_bytes: int) -> "Forecast":
        trace = forecaster.past
        outlook = with_tail(forecaster.predict(), trace, cover_bytes)
        items = union(outlook.items, outlook.local.item)
        local = outlook.local._replace(item=np.searchsorted(items, outlook.local.item))
        outlook = replace(outlook, items=np.searchsorted(items, outlook.items), local=local)
        return cls(
            outlook,
            trace.catalog.ids.take(items),
            trace.catalog.size[items],
            forecaster.request_heads(),
            is_regional(forecaster.weights()),
            trace.catalog.expiry and trace.catalog.expiry.part(items),
        )

    def heads_of(self, macro_cell: int) -> Weights:
        return macro_cell_part(macro_cell, self.heads) if self.is_regional else self.heads


def followed_so_far(run: Path, state: Path, checkpoint: Checkpoint, *recent: Served) -> Trace:
    """The run's trace, then the journal's requests, and then the `recent` ones."""
    manifest, trace = read_manifest(run), load_trace(RunFolder(run).trace)
    served = Journal(state).read(checkpoint.folded_into(manifest), checkpoint.part)
    if len(served := Served.joined([served, *recent])):
        params = params_from(manifest.params, {})
        until = updated_until(RunFolder(run), manifest)
        trace, _ = append_placed(trace, served.rows, served.station, params, until)
    return trace


def forecast(run: Path, trace: Trace, cover_bytes: int) -> Forecast:
    """The champion's, for the slot after `trace`."""
    forecaster = load_forecaster(RunFolder(run).model, trace)
    with one_thread():
        return Forecast.of(forecaster, cover_bytes)


def _forecast(
    run: Path, state: Path, checkpoint: Checkpoint, recent: Served, cover_bytes: int
) -> Forecast:
    return forecast(run, followed_so_far(run, state, checkpoint, recent), cover_bytes)


def _fold(run: Path, state: Path, checkpoint: Checkpoint) -> dict[str, Any]:
    from cellcache.pipeline.update import take_in_served

    journal = Journal(state)
    metrics = take_in_served(run, journal, checkpoint)
    journal.forget(checkpoint.folded_into(read_manifest(run, needed=())))
    return metrics


def _start(driver: int, log_level: int, gives_way: bool) -> None:
    start_worker(driver, log_level)
    if gives_way:
        os.nice(10)
    os.setpgrp()  # A signal to the whole group must not end an update that is to be finished.


class Learner:
    """One job at a time, so that a forecast never meets an update half done."""

    def __init__(self, run: Path, state: Path) -> None:
        self._places = run, state
        self._pool: Any = None
        self._gives_way = True

    def hurry(self) -> None:
        """From now on at the usual priority, as the caller waits. A job under way is given up."""
        if self._gives_way:
            self.close()
        self._gives_way = False

    def forecast(
        self, checkpoint: Checkpoint, recent: Served, cover_bytes: int
    ) -> "Future[Forecast]":
        return self._submit(partial(_forecast, *self._places, checkpoint, recent, cover_bytes))

    def fold(self, checkpoint: Checkpoint) -> "Future[dict[str, Any]]":
        return self._submit(partial(_fold, *self._places, checkpoint))

    def _submit(self, job: Any) -> Any:
        if self._pool:
            try:
                return self._pool.submit(job)
            except loky.BrokenProcessPool:
                self.close()
        start = partial(_start, os.getpid(), log.getEffectiveLevel(), self._gives_way)
        self._pool = loky.ProcessPoolExecutor(
            1, timeout=_IDLE_SECONDS, initializer=start, env=ONE_THREAD
        )
        return self._pool.submit(job)

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(kill_workers=True)
        self._pool = None
