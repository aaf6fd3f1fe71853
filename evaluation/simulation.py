"""Replays a log under a strategy, and carries a strategy on after the log's end."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from cellcache.arrays import Ints
from cellcache.datasets.trace import Trace
from cellcache.errors import InputError
from cellcache.evaluation.merging import (
    bytes_asked,
    merged_contents,
    merged_figures,
    merged_outcome,
    own_choices,
)
from cellcache.evaluation.network import build_network
from cellcache.evaluation.outcome import Outcome
from cellcache.evaluation.regions import Region, regions_of
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.settings import SimulationSettings
from cellcache.evaluation.strategy import Deployment, Setup, Strategy
from cellcache.models.forecast_store import Forecast
from cellcache.models.outlook import Outlook
from cellcache.parallel import REQUESTS_WORTH_PROCESSES, parallel_map
from cellcache.placement.contents import Contents


def simulate(
    name: str,
    trace: Trace,
    forecast_folder: Path | None,
    settings: SimulationSettings,
    capacity: Ints,
) -> Outcome:
    """`forecast_folder` holds the forecasts of the strategy's forecaster, if it has one."""
    strategy = resolve_strategy(name)
    if reason := strategy.obstacle(trace):
        raise InputError(f"Strategy {name!r} does not apply: {reason}. Leave it out.")
    forecast = None
    if strategy.forecaster is not None:
        if forecast_folder is None:
            raise _lacks_forecast(strategy)
        forecast = Forecast.open(forecast_folder, trace, _cover_bytes(strategy, capacity))
    if not trace.parents:
        return _replay(name, (_setup(trace, settings, capacity), forecast))

    def job(region: Region) -> tuple[Setup, Forecast | None]:
        own = capacity[region.stations]
        part = (region.trace, region.slots_in(trace), region.stations, region.share)
        own_forecast = forecast.part(*part, _cover_bytes(strategy, own)) if forecast else None
        return _setup(region.trace, settings, own), own_forecast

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
    strategy = resolve_strategy(name)
    deployment = _deployment(strategy)
    if demand is None and strategy.forecaster is not None:
        raise _lacks_forecast(strategy)
    if not trace.parents:
        return deployment.plan_next(_setup(trace, settings, capacity), demand, held, choices)
    regions = regions_of(trace)
    plans = [
        deployment.plan_next(
            _setup(region.trace, settings, capacity[region.stations]),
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
    """The figures of `held`, left as it is, on the requests from `first_row` on."""
    deployment = _deployment(resolve_strategy(name))
    if not trace.parents:
        return deployment.score_standing(_setup(trace, settings, capacity), first_row, held)
    parts, asked = [], []
    for region in regions_of(trace):
        if (own_row := int(region.rows.searchsorted(first_row))) < len(region.trace):
            setup = _setup(region.trace, settings, capacity[region.stations])
            parts.append(deployment.score_standing(setup, own_row, region.own_contents(held)))
            asked.append(bytes_asked(region, own_row, len(region.trace)))
    return merged_figures(parts, asked)


def _replay(name: str, job: tuple[Setup, Forecast | None]) -> Outcome:
    setup, forecast = job
    return resolve_strategy(name).replay(setup, forecast.demand if forecast else _no_demand)


def _cover_bytes(strategy: Strategy, capacity: Ints) -> int:
    return sum(capacity.tolist()) if strategy.needs_tail else 0


def _setup(trace: Trace, settings: SimulationSettings, capacity: Ints) -> Setup:
    return Setup(trace, settings, build_network(trace, settings, capacity))


def _deployment(strategy: Strategy) -> Deployment:
    if strategy.deployment is None:
        raise InputError(f"{strategy.name!r} is for comparison only. Deploy another strategy.")
    return strategy.deployment


def _lacks_forecast(strategy: Strategy) -> InputError:
    return InputError(f"{strategy.name!r} needs a forecast. Run {strategy.forecaster!r} first.")


def _no_demand(index: int) -> NoReturn:
    raise InputError("The strategy asks for demand. Give it a forecaster.")
