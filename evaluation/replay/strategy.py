"""What every way of running the caches offers. `loop` has the base of those that plan."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.errors import InputError
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.settings import SimulationSettings
from cellcache.placement.contents import Contents
from cellcache.placement.network import Network

if TYPE_CHECKING:
    from cellcache.models.learned.per_request import RequestForecasts

Demands = Callable[[int], Demand]
"""The forecast for the slot that starts at `trace.plan_rows[index]`."""
Choices = Mapping[str, Any]
"""What a strategy tuned on the validation phase, as plain values that a run stores."""
Kind = Literal["planned", "reactive", "pooled", "bound"]


def _by_counts() -> "RequestForecasts":
    # It loads numba, which reading the strategies' names has no need of.
    from cellcache.models.learned.per_request import HeadForecasts

    return HeadForecasts()


@dataclass(frozen=True)
class Scenario:
    """A log, and the network that it is replayed in."""

    trace: Trace
    settings: SimulationSettings
    network: Network
    sampled_share: float = 1.0
    """Under 1 in a miniature, which has this share of the items and of every capacity."""
    per_request: "RequestForecasts" = field(default_factory=_by_counts)
    """The forecaster's forecasts at each request. By default they are from counts alone."""


class Strategy(ABC):
    """A way of running the caches that can be compared with the others."""

    name = ""
    """As the user wrote it. The registry sets it, like `modules`."""
    modules: tuple[str, ...] = ()
    """The modules that were loaded by name for it."""
    kind: Kind = "planned"
    forecaster: str | None = None
    """The one that its bare name stands for. Without one it must not ask for demand."""
    needs_tail = True
    """Whether its demand must list enough items to fill the caches."""
    handles_many_cells = False
    """Whether, for many cells that stand alone, it takes a `SparseNetwork` and `SparseOutlook`s."""
    deployable = False
    """Whether it offers `plan_next` and `score_standing`."""

    def unmet_precondition(self, trace: Trace) -> str | None:
        """Why the strategy does not apply to `trace`, or None if it does."""
        return None

    @abstractmethod
    def replay(self, scenario: Scenario, demands: Demands) -> Outcome:
        """Serve the scenario's log, and return the metrics, tables and plan."""

    def plan_next(
        self, scenario: Scenario, demand: Demand | None, held: Contents, choices: Choices
    ) -> Contents:
        """What to hold after the log's end, given the `demand` then and what is `held`."""
        raise self._not_deployable()

    def score_standing(
        self, scenario: Scenario, first_row: int, held: Contents
    ) -> dict[str, float]:
        """The metrics of the plan `held`, with no further plan, from `first_row` on."""
        raise self._not_deployable()

    def follow_standing(
        self, scenario: Scenario, first_row: int, held: Contents, choices: Choices
    ) -> tuple[dict[str, float], Contents]:
        """As `score_standing`, and what is held afterwards. By default that is still `held`."""
        return self.score_standing(scenario, first_row, held), held

    def _not_deployable(self) -> InputError:
        return InputError(f"{self.name!r} is for comparison only. Deploy another strategy.")
