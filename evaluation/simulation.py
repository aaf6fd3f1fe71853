"""Replays a log under a strategy, and carries a strategy on after the log's end."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

from cellcache.arrays import Ints
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.errors import InputError
from cellcache.evaluation.network import build_network
from cellcache.evaluation.outcome import Outcome
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.settings import SimulationSettings
from cellcache.evaluation.strategy import Deployment, Setup, Strategy
from cellcache.models.forecast_store import Forecast
from cellcache.placement.contents import Contents


def simulate(
    name: str,
    trace: Trace,
    forecast_folder: Path | None,
    settings: SimulationSettings,
    capacity: Ints,
) -> Outcome:
    """`forecast_folder` holds the forecasts of the strategy's forecaster, if it has one."""
    strategy, setup = resolve_strategy(name), _setup(trace, settings, capacity)
    if reason := strategy.obstacle(trace):
        raise InputError(f"Strategy {name!r} does not apply: {reason}. Leave it out.")
    if strategy.forecaster is None:
        return strategy.replay(setup, _no_demand)
    if forecast_folder is None:
        raise _lacks_forecast(strategy)
    cover_bytes = sum(capacity.tolist()) if strategy.needs_tail else 0
    return strategy.replay(setup, Forecast.open(forecast_folder, trace, cover_bytes).demand)


def plan_next(
    name: str,
    trace: Trace,
    demand: Demand | None,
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
    return deployment.plan_next(_setup(trace, settings, capacity), demand, held, choices)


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
    return deployment.score_standing(_setup(trace, settings, capacity), first_row, held)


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
