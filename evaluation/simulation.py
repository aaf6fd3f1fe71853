"""Replays a log under a strategy, and carries a strategy on after the log's end."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from cellcache.arrays import Ints
from cellcache.datasets.regions import (
    MANY_CELLS,
    Region,
    has_many_cells,
    refuse_idle_macros,
    regions_of,
)
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.errors import InputError
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.metrics.tables import Fills, metrics_of
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.replay.network import build_network, build_sparse_network, stand_alone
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
from cellcache.placement.network import MACRO, SparseNetwork

_MOST_DENSE_CELLS = 500
"""Tuning keeps a table of cells and items for up to 1,000 slots, which here takes 8 GB."""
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
        scenario = _scenario(strategy, trace, settings, capacity)
        forecast = ForecastStore.open(folder, trace, _cover(strategy, scenario)) if folder else None
        return _replay(name, (scenario, forecast))
    refuse_idle_macros(trace)
    forecast_of = forecasts_by_region(folder, trace) if folder else None

    def job(region: Region) -> tuple[Scenario, ForecastStore | None]:
        own = _scenario(strategy, region.trace(), settings, capacity[region.stations])
        return own, forecast_of(region, own.trace, _cover(strategy, own)) if forecast_of else None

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
        return strategy.plan_next(
            _scenario(strategy, trace, settings, capacity), demand, held, choices
        )
    regions = regions_of(trace)
    plans = [
        strategy.plan_next(
            _scenario(strategy, region.trace(), settings, capacity[region.stations]),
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
    return _follow(
        strategy, strategy.follow_standing, trace, first_row, held, settings, capacity, choices
    )


def score_stock(
    trace: Trace, first_row: int, settings: SimulationSettings, capacity: Ints
) -> dict[str, float]:
    """The metrics that stock caches without rules would have had from `first_row` on."""

    def alone(scenario: Scenario, row: int, held: Contents, _: Choices) -> _Followed:
        served = served_by(STOCK_POLICIES[settings.stock.policy], scenario, row)
        return metrics_of(scenario.trace, scenario.network, served, Fills.none(), row), held

    reactive = resolve_strategy(settings.stock.policy)
    return _follow(reactive, alone, trace, first_row, Contents.empty(), settings, capacity, {})[0]


def _follow(
    strategy: Strategy,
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
        return step(_scenario(strategy, trace, settings, capacity), first_row, held, choices)
    regions, parts, asked, after = regions_of(trace), [], [], []
    for region in regions:
        own, row = own_contents(region, held), region.own_row(first_row)
        if row < len(region.rows):
            scenario = _scenario(strategy, region.trace(), settings, capacity[region.stations])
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
    is_sparse = forecast.is_sparse and isinstance(scenario.network, SparseNetwork)
    demands = forecast.renewals if is_sparse else forecast.demand
    return strategy.replay(replace(scenario, per_request=forecast.per_request()), demands)


def cover_bytes(strategy: Strategy, capacity: Ints) -> int:
    """How many bytes of items the strategy's demand must list."""
    if not strategy.needs_tail:
        return 0
    if strategy.handles_many_cells and len(capacity) - 1 > MANY_CELLS:
        return int(capacity.max())
    return sum(capacity.tolist())


def _cover(strategy: Strategy, scenario: Scenario) -> int:
    """Cells that stand alone choose among the listed items only, so those must fill one."""
    capacity = scenario.network.capacity
    if isinstance(scenario.network, SparseNetwork):
        return int(capacity.max())
    return cover_bytes(strategy, capacity)


def refuse_crowded_macros(
    strategies: Sequence[Strategy], trace: Trace, settings: SimulationSettings, capacity: Ints
) -> None:
    """Where caches share, and in most strategies, work grows with the cells times the items."""
    cells = np.bincount(trace.parents or [MACRO] * len(capacity)) - 1
    for macro in np.flatnonzero(cells > _MOST_DENSE_CELLS).tolist():
        crowd = f"{trace.stations[macro]!r} has {cells[macro]:,} cells"
        macros = math.ceil((len(capacity) - len(trace.macro_stations)) / MANY_CELLS)
        if not stand_alone(settings, capacity[macro]):
            raise InputError(
                f"{crowd} that share caches, and at most {_MOST_DENSE_CELLS} can. Split them with "
                f"network.macros={macros}, or let them stand alone with network.cooperate=false "
                "and network.macro_cache=0."
            )
        if dense := [each.name for each in strategies if not each.handles_many_cells]:
            raise InputError(
                f"{crowd}, and these strategies can plan for at most {_MOST_DENSE_CELLS}: "
                f"{', '.join(dense)}. Split the cells with network.macros={macros}, or set "
                "strategies to proactive, popular and reactive policies, as in "
                "strategies=[proactive,popular,lru]."
            )


def _scenario(
    strategy: Strategy, trace: Trace, settings: SimulationSettings, capacity: Ints
) -> Scenario:
    if (
        strategy.handles_many_cells
        and has_many_cells(trace)
        and stand_alone(settings, capacity[MACRO])
    ):
        return Scenario(trace, settings, build_sparse_network(trace, settings, capacity))
    return Scenario(trace, settings, build_network(trace, settings, capacity))


def _lacks_forecast(strategy: Strategy) -> InputError:
    return InputError(f"{strategy.name!r} needs a forecast. Run {strategy.forecaster!r} first.")


def _no_demand(index: int) -> NoReturn:
    raise InputError("The strategy asks for demand. Give it a forecaster.")
