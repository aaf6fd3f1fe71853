"""What each stage does.

A function imports its own modules: a DVC stage then loads only those, and reruns only for them.
"""

from dataclasses import dataclass
from pathlib import Path

from cellcache.datasets.store import load_trace, save_trace
from cellcache.datasets.trace import Trace
from cellcache.pipeline.params import Params
from cellcache.progress import log
from cellcache.records import Record

RECORD = "record.json"
"""In each task's folder: its `Record`."""


@dataclass(frozen=True)
class Call:
    """What a stage's function is given."""

    name: str
    """Of the forecaster or strategy, if the stage has one."""
    params: Params
    inputs: dict[str, Path]
    """The folders that it may read, by their stage."""
    out: Path
    keeps_plans: bool

    def trace(self) -> Trace:
        return load_trace(self.inputs["ingest"])


def ingest(call: Call) -> None:
    """Logs to a trace."""
    from cellcache.datasets.ingest import ingest

    trace, record = ingest(call.params)
    log.info(
        "ingest: %s requests by %s users for %s items",
        *(f"{count:,}" for count in (len(trace), len(trace.user_ids), len(trace.catalog))),
    )
    save_trace(trace, call.out)
    record.save(call.out / RECORD)


def train(call: Call) -> None:
    """A trace to the rating model and the preference features."""
    from cellcache.models.training import train

    log.info("train: fitting the rating model")
    train(call.trace(), call.params, call.out).save(call.out / RECORD)


def forecast(call: Call) -> None:
    """A trace to one forecaster's demand for every planned slot."""
    from cellcache.models.forecasting import forecast

    trace, trained = call.trace(), call.inputs.get("train")
    log.info("forecast@%s: %s slots", call.name, f"{len(trace.plan_rows):,}")
    record = forecast(call.name, trace, trained, call.params, call.out, for_report=call.keeps_plans)
    record.save(call.out / RECORD)


def simulate(call: Call) -> None:
    """A trace and a forecast to one strategy's plans and metrics."""
    hit_ratio = _replay(call, call.name, call.trace(), call.out)
    log.info("simulate@%s: hit ratio %.3f", call.name, hit_ratio)


def bounds(call: Call) -> None:
    """A trace to the metrics of the bounds that apply to it, each in a folder of its own."""
    from cellcache.evaluation.registry import BOUNDS, resolve_strategy

    trace = call.trace()
    for name in BOUNDS:
        if reason := resolve_strategy(name).unmet_precondition(trace):
            log.info("bounds: %s is left out: %s", name, reason)
        else:
            _replay(call, name, trace, call.out / name)


def _replay(call: Call, name: str, trace: Trace, out: Path) -> float:
    from cellcache.evaluation.replay.network import catalog_bytes, resolve_capacity
    from cellcache.evaluation.simulation import simulate

    capacity = resolve_capacity(trace, call.params)
    outcome = simulate(name, trace, call.inputs.get("forecast"), call.params, capacity)
    if call.keeps_plans:
        outcome.save(out, trace)
    else:
        sizes = {"capacity_bytes": int(capacity.sum()), "catalog_bytes": catalog_bytes(trace)}
        out.mkdir(exist_ok=True)
        Record({**sizes, **outcome.record.metrics}).save(out / RECORD)
    return outcome.record.metrics["hit_ratio"]
