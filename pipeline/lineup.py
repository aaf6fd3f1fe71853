"""What the parameters ask to be run."""

from dataclasses import dataclass
from typing import Self

from cellcache.datasets.trace import Trace
from cellcache.errors import InputError
from cellcache.evaluation.network import resolve_capacity
from cellcache.evaluation.regions import refuse_idle_macros
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.strategy import Strategy
from cellcache.models.forecasting import needs_training
from cellcache.pipeline.params import Params


@dataclass(frozen=True)
class Lineup:
    strategies: tuple[Strategy, ...]
    deployed: Strategy | None
    """None if only bounds and pooled caches are run."""

    @classmethod
    def of(cls, params: Params) -> Self:
        """Raises for a name that is unknown, or a deployment that is impossible."""
        strategies = tuple(map(resolve_strategy, params.strategies))
        if not resolve_strategy(params.deploy).deployable:
            raise InputError(f"Parameter deploy: {params.deploy} is no plan for this network.")
        usable = [strategy for strategy in strategies if strategy.deployable]
        named = [strategy for strategy in usable if strategy.name == params.deploy]
        return cls(strategies, next(iter(named + usable), None))

    @property
    def forecasters(self) -> list[str]:
        return sorted({each.forecaster for each in self.strategies if each.forecaster})

    @property
    def needs_training(self) -> bool:
        return any(map(needs_training, self.forecasters))

    def check_against(self, trace: Trace, params: Params) -> None:
        """Raise now for what would otherwise fail only after the training."""
        resolve_capacity(trace, params)
        refuse_idle_macros(trace)
        for strategy in self.strategies:
            if obstacle := strategy.obstacle(trace):
                raise InputError(f"Parameter strategies: {strategy.name} cannot run: {obstacle}")
