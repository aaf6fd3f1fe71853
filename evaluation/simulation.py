"""Replays a log under a strategy, and carries a strategy on after the log's end."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from cellcache.arrays import Ints
from cellcache.datasets.regions import Region, refuse_idle_macros, regions_of
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.errors import InputError
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.metrics.tables import Fills, metrics_of
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.replay.network import build_network
from cellcache.evaluation.replay.regions import (
    merged_contents,
    merged_metrics,
    merged_outcome,
    own_choices,
    own_contents,
)
from cellcache.evaluation.replay.stock import STOCK_POLICIES, served_by, warm_up_start
from cellcache.evaluation.replay.strategy import Choices, Scenario, Strategy
from cellcache.evaluation.settings import SimulationSettings
from cellcache.models.storage.store import ForecastStore, forecasts_by_region
from cellcache.parallel import (
    is_light,
    parallel_map,
)
from cellcache.placement.contents import Contents

_Followed = tuple[dict[str, float], Contents]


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
    if strategy.forecaster is not None and forecast_folder is None:
        raise _lacks_forecast(strategy)
    folder = forecast_folder if strategy.forecaster else None
    if not trace.parents:
        cover = cover_bytes(strategy, capacity)
        forecast = ForecastStore.open(folder, trace, cover) if folder else None
        return _replay(name, (_scenario(trace, settings, capacity), forecast))
    refuse_idle_macros(trace)
    forecast_of = forecasts_by_region(folder, trace) if folder else None

    def job(region: Region) -> tuple[Scenario, ForecastStore | None]:
        own, room = region.trace(), capacity[region.stations]
        forecast = forecast_of(region, own, cover_bytes(strategy, room)) if forecast_of else None
        return _scenario(own, settings, room), forecast

    regions = regions_of(trace)
    light = is_light(len(trace), len(regions))
    outcomes = list(parallel_map(partial(_replay, name), map(job, regions), light=light))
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
            _scenario(region.trace(), settings, capacity[region.stations]),
            demand and demand.of_stations(region.stations, region.share),
            own_contents(region, held),
            own_choices(region.name, choices),
        )
        if len(region.rows)  # Its requests may all have expired.
        else own_contents(region, held)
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
    """The metrics of the plan `held`, with no further plan, on the requests from `first_row` on."""
    return follow_standing(name, trace, first_row, held, settings, capacity, {})[0]


def follow_standing(
    name: str,
    trace: Trace,
    first_row: int,
    held: Contents,
    settings: SimulationSettings,
    capacity: Ints,
    choices: Mapping[str, Any],
) -> tuple[dict[str, float], Contents]:
    """As `score_standing`, under the strategy's `choices`, and what is held afterwards."""
    strategy = resolve_strategy(name, settings.options)
    return _follow(strategy.follow_standing, trace, first_row, held, settings, capacity, choices)


def score_stock(
    trace: Trace, first_row: int, settings: SimulationSettings, capacity: Ints
) -> dict[str, float]:
    """The metrics that stock caches without rules would have had from `first_row` on."""

    def alone(scenario: Scenario, row: int, held: Contents, _: Choices) -> _Followed:
        served = served_by(STOCK_POLICIES[settings.stock.policy], scenario, row)
        return metrics_of(scenario.trace, scenario.network, served, Fills.none(), row), held

    return _follow(alone, trace, first_row, Contents.empty(), settings, capacity, {})[0]


def _follow(
    step: Callable[[Scenario, int, Contents, Choices], _Followed],
    trace: Trace,
    first_row: int,
    held: Contents,
    settings: SimulationSettings,
    capacity: Ints,
    choices: Choices,
) -> _Followed:
    """Take `step` in each macro cell that has requests from `first_row` on."""
    skipped = warm_up_start(trace.head(first_row), capacity)
    trace, first_row = trace.tail(skipped), first_row - skipped
    if not trace.parents:
        return step(_scenario(trace, settings, capacity), first_row, held, choices)
    regions, parts, asked, after = regions_of(trace), [], [], []
    for region in regions:
        own, row = own_contents(region, held), region.own_row(first_row)
        if row < len(region.rows):
            scenario = _scenario(region.trace(), settings, capacity[region.stations])
            metrics, own = step(scenario, row, own, own_choices(region.name, choices))
            parts.append(metrics)
            asked.append(
                scenario.trace.asked_bytes(slice(row, None), trace.catalog.size).sum(dtype=float)
            )
        after.append(own)
    return merged_metrics(parts, asked), merged_contents(regions, after) or held


def _replay(name: str, job: tuple[Scenario, ForecastStore | None]) -> Outcome:
    scenario, forecast = job
    strategy = resolve_strategy(name, scenario.settings.options)
    if forecast is None:
        return strategy.replay(scenario, _no_demand)
    return strategy.replay(replace(scenario, per_request=forecast.per_request()), forecast.demand)


def cover_bytes(strategy: Strategy, capacity: Ints) -> int:
    """How many bytes of items the strategy's demand must list."""
    return sum(capacity.tolist()) if strategy.needs_tail else 0


def _scenario(trace: Trace, settings: SimulationSettings, capacity: Ints) -> Scenario:
    return Scenario(trace, settings, build_network(trace, settings, capacity))


def _lacks_forecast(strategy: Strategy) -> InputError:
    return InputError(f"{strategy.name!r} needs a forecast. Run {strategy.forecaster!r} first.")


def _no_demand(index: int) -> NoReturn:
    raise InputError("The strategy asks for demand. Give it a forecaster.")
