"""A run whose clock a stray date has moved ahead, and the command that repairs it."""

import shlex

import numpy as np

from cellcache.datasets.slots import iso
from cellcache.datasets.strays import DAY, count_requests, future_start, stuck_row
from cellcache.datasets.trace import Trace
from cellcache.pipeline.runs.folder import RunFolder
from cellcache.records import Record


def first_time(run: RunFolder) -> float:
    """Of the run's first request, which may have expired."""
    return Record.load(run.stage_record("ingest")).metrics["first"]


def is_in_the_future(run: RunFolder, trace: Trace) -> bool:
    """Whether the trace has jumped beyond tomorrow, which no real pause explains."""
    row = stuck_row(trace, first_time(run))
    if row is None:
        return False
    before = trace.time[row - 1] if row else first_time(run)
    return future_start(np.array([before, trace.time[-1]])) == 1


def repair_advice(run: RunFolder, trace: Trace, log_end: float | None = None) -> str:
    """Empty if nothing suggests that the run is stuck.

    `log_end` is that of a log which was too old for the run, and may have the right dates.
    """
    command = f"cellcache repair --out {shlex.quote(str(run.path))}"
    row = stuck_row(trace, first_time(run))
    if row is None and log_end is not None:
        later = int(np.searchsorted(trace.time, log_end, "right"))
        is_gap = later < len(trace) and trace.time[later] - log_end > DAY
        if is_gap and (later or trace.expired):
            row = later
            command += f" --after {iso(log_end + 1)}"
    if row is None:
        return ""
    return (
        f"The run may be stuck in the future: it ends with {count_requests(len(trace) - row)} "
        f"dated {iso(trace.time[row])} or later. If that is wrong, run `{command}`."
    )
