"""What every way of running the caches offers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.evaluation.outcome import Outcome
from cellcache.evaluation.settings import SimulationSettings
from cellcache.placement.contents import Contents
from cellcache.placement.network import Network

Demands = Callable[[int], Demand]
"""The forecast for the slot that starts at `trace.plan_rows[index]`."""


@dataclass(frozen=True)
class Setup:
    """A log, and the network that it is replayed in."""

    trace: Trace
    settings: SimulationSettings
    network: Network

    def with_recent(self, demand: Demand, row: int) -> Demand:
        """`demand` for a plan before `row`, told of the requests of the slot before."""
        bounds = self.trace.slot_bounds
        last_slot = slice(bounds[max(int(np.searchsorted(bounds, row)) - 1, 0)], row)
        recent = np.stack([self.trace.station[last_slot], self.trace.item[last_slot]])
        return replace(demand, recent=recent)


@dataclass(frozen=True)
class Deployment:
    """How a strategy goes on after the end of a run."""

    plan_next: Callable[[Setup, Demand | None, Contents, Mapping[str, Any]], Contents]
    """From the demand after the log, what is held and the tuned choices, what to hold next."""
    score_standing: Callable[[Setup, int, Contents], dict[str, float]]
    """The figures of unchanging contents on the requests from a row on."""


@dataclass(frozen=True)
class Strategy:
    replay: Callable[[Setup, Demands], Outcome]
    """A strategy without a forecaster must not ask for demand."""
    forecaster: str | None = None
    deployment: Deployment | None = None
    kind: Literal["planned", "reactive", "pooled", "bound"] = "planned"
    obstacle: Callable[[Trace], str | None] = lambda trace: None
    """Why the strategy does not apply to a log, if it does not."""
    needs_tail: bool = True
    """Whether its demand must list enough items to fill the caches."""
    name: str = ""
    """Set by the registry, like `modules`."""
    modules: tuple[str, ...] = ()
    """The modules that were loaded by name for this strategy."""

    @property
    def deployable(self) -> bool:
        return self.deployment is not None
