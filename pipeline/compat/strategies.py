"""The released form of a strategy: functions, where there is now an object with state."""

from collections.abc import Callable
from dataclasses import dataclass

from cellcache.arrays import Bools
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.replay import strategy as current
from cellcache.evaluation.replay.strategy import Choices, Demands, Kind, Scenario
from cellcache.evaluation.strategies import reactive
from cellcache.evaluation.strategies.schemes import with_recent
from cellcache.placement.contents import Contents


class Setup(Scenario):
    def with_recent(self, demand: Demand, row: int) -> Demand:
        return with_recent(demand, self.trace.head(row))


@dataclass(frozen=True)
class Deployment:
    plan_next: Callable[[Setup, Demand | None, Contents, Choices], Contents]
    score_standing: Callable[[Setup, int, Contents], dict[str, float]]


@dataclass(frozen=True)
class Strategy:
    replay: Callable[[Setup, Demands], Outcome]
    forecaster: str | None = None
    deployment: Deployment | None = None
    kind: Kind = "planned"
    obstacle: Callable[[Trace], str | None] = lambda trace: None
    needs_tail: bool = True
    name: str = ""
    modules: tuple[str, ...] = ()

    @property
    def deployable(self) -> bool:
        return self.deployment is not None

    def __call__(self) -> current.Strategy:
        return _Adapter(self)


class _Adapter(current.Strategy):
    def __init__(self, old: Strategy) -> None:
        self._old = old
        self.forecaster, self.kind = old.forecaster, old.kind
        self.needs_tail, self.deployable = old.needs_tail, old.deployable

    def unmet_precondition(self, trace: Trace) -> str | None:
        return self._old.obstacle(trace)

    def replay(self, scenario: Scenario, demands: Demands) -> Outcome:
        return self._old.replay(Setup(**vars(scenario)), demands)

    def plan_next(
        self, scenario: Scenario, demand: Demand | None, held: Contents, choices: Choices
    ) -> Contents:
        return self._deployment().plan_next(Setup(**vars(scenario)), demand, held, choices)

    def score_standing(
        self, scenario: Scenario, first_row: int, held: Contents
    ) -> dict[str, float]:
        return self._deployment().score_standing(Setup(**vars(scenario)), first_row, held)

    def _deployment(self) -> Deployment:
        if self._old.deployment is None:
            raise self._not_deployable()
        return self._old.deployment


def pooled_outcome(setup: Setup, hits: Bools) -> Outcome:
    return reactive.pooled_outcome(setup, hits)
