"""A trace and a forecast to one strategy's plans and figures."""

from cellcache.datasets.trace import Trace
from cellcache.evaluation.network import resolve_capacity
from cellcache.evaluation.registry import BOUNDS, resolve_strategy
from cellcache.evaluation.settings import SimulationSettings
from cellcache.evaluation.simulation import simulate
from cellcache.pipeline.workspace import Workspace, rewritten
from cellcache.progress import log


def run_simulate(name: str, trace: Trace, settings: SimulationSettings, work: Workspace) -> None:
    forecaster = resolve_strategy(name).forecaster
    forecast = work.forecast(forecaster) if forecaster else None
    outcome = simulate(name, trace, forecast, settings, resolve_capacity(trace, settings))
    log.info("simulate@%s: hit ratio %.3f", name, outcome.record.figures["hit_ratio"])
    with rewritten(work.outcome(name)) as folder:
        outcome.save(folder, trace)


def run_bounds(trace: Trace, settings: SimulationSettings, work: Workspace) -> None:
    capacity = resolve_capacity(trace, settings)
    with rewritten(work.bounds) as folder:
        for name in BOUNDS:
            if obstacle := resolve_strategy(name).obstacle(trace):
                log.info("bounds: %s is left out: %s", name, obstacle)
            else:
                simulate(name, trace, None, settings, capacity).save(folder / name, trace)
