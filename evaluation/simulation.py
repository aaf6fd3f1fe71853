"""Replays a log under a strategy, and carries a strategy on after the log's end."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from cellcache.arrays import Ints
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.errors import InputError
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.replay.network import build_network
from cellcache.evaluation.replay.regions import (
    Region,
    bytes_asked,
    merged_contents,
    merged_metrics,
    merged_outcome,
    own_choices,
    regions_of,
)
from cellcache.evaluation.replay.strategy import Scenario, Strategy
from cellcache.evaluation.settings import SimulationSettings
from cellcache.models.store import ForecastStore
from cellcache.parallel import REQUESTS_WORTH_PROCESSES, parallel_map
from cellcache.placement.contents import Contents


def simulate(
    name: str,
    trace: Trace,
    forecast_folder: Path | None,
    settings: SimulationSettings,
    capacity: Ints,
) -> Outcome:
    """Replay `trace` under the strategy `name`, in caches of `capacity` bytes by station.

    `forecast_folder` holds the forecasts of the strategy's forecaster, if it has one. Returns the
    metrics, the tables and the plan.
    """
    strategy = resolve_strategy(name, settings.options)
    if reason := strategy.unmet_precondition(trace):
        raise InputError(f"Strategy {name!r} does not apply: {reason}. Leave it out.")
    forecast = None
    if strategy.forecaster is not None:
        if forecast_folder is None:
            raise _lacks_forecast(strategy)
        forecast = ForecastStore.open(forecast_folder, trace, _cover_bytes(strategy, capacity))
    if not trace.parents:
        return _replay(name, (_scenario(trace, settings, capacity), forecast))

    def job(region: Region) -> tuple[Scenario, ForecastStore | None]:
        own = capacity[region.stations]
        part = (region.trace, region.slots_in(trace), region.stations, region.share)
        own_forecast = forecast.part(*part, _cover_bytes(strategy, own)) if forecast else None
        return _scenario(region.trace, settings, own), own_forecast

    regions = regions_of(trace)
    light = len(trace) < REQUESTS_WORTH_PROCESSES
    outcomes = parallel_map(partial(_replay, name), map(job, regions), light=light)
    return merged_outcome(regions, outcomes)


def plan_next(
    name: str,
    trace: Trace,
    demand: Outlook | None,
    held: Contents,
    settings: SimulationSettings,
    capacity: Ints,
    choices: Mapping[str, Any],
) -> Contents:
    """What to hold in the slot after `trace`. `choices` are those of the strategy's outcome."""
    strategy = resolve_strategy(name, settings.options)
    if demand is None and strategy.forecaster is not None:
        raise _lacks_forecast(strategy)
    if not trace.parents:
        return strategy.plan_next(_scenario(trace, settings, capacity), demand, held, choices)
    regions = regions_of(trace)
    plans = [
        strategy.plan_next(
            _scenario(region.trace, settings, capacity[region.stations]),
            demand and demand.of_stations(region.stations, region.share),
            region.own_contents(held),
            own_choices(region, choices),
        )
        for region in regions
    ]
    return merged_contents(regions, plans) or Contents.empty()


def score_standing(
    name: str,
    trace: Trace,
    first_row: int,
    held: Contents,
    settings: SimulationSettings,
    capacity: Ints,
) -> dict[str, float]:
    """The metrics of `held`, left as it is, on the requests from `first_row` on."""
    strategy = resolve_strategy(name, settings.options)
    if not trace.parents:
        return strategy.score_standing(_scenario(trace, settings, capacity), first_row, held)
    parts, asked = [], []
    for region in regions_of(trace):
        if (own_row := int(region.rows.searchsorted(first_row))) < len(region.trace):
            scenario = _scenario(region.trace, settings, capacity[region.stations])
            parts.append(strategy.score_standing(scenario, own_row, region.own_contents(held)))
            asked.append(bytes_asked(region, own_row, len(region.trace)))
    return merged_metrics(parts, asked)


def _replay(name: str, job: tuple[Scenario, ForecastStore | None]) -> Outcome:
    scenario, forecast = job
    strategy = resolve_strategy(name, scenario.settings.options)
    return strategy.replay(scenario, forecast.demand if forecast else _no_demand)


def _cover_bytes(strategy: Strategy, capacity: Ints) -> int:
    return sum(capacity.tolist()) if strategy.needs_tail else 0


def _scenario(trace: Trace, settings: SimulationSettings, capacity: Ints) -> Scenario:
    return Scenario(trace, settings, build_network(trace, settings, capacity))


def _lacks_forecast(strategy: Strategy) -> InputError:
    return InputError(f"{strategy.name!r} needs a forecast. Run {strategy.forecaster!r} first.")


def _no_demand(index: int) -> NoReturn:
    raise InputError("The strategy asks for demand. Give it a forecaster.")
