"""What every forecaster does."""

from abc import ABC, abstractmethod
from typing import Any

from numpy.typing import NDArray

from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.models.settings import ModelSettings

Weights = dict[str, NDArray[Any]]


class Forecaster(ABC):
    """Weights, which are learned and saved, and counts, which follow from the log alone."""

    def __init__(self, past: Trace, settings: ModelSettings, weights: Weights) -> None:
        """Start after `past`, with saved `weights`, those of the train stage, or none."""
        self.past = past
        self.settings = settings

    def observe(self, past: Trace) -> None:
        """Bring the counts up to `past`, which extends the requests seen so far."""
        self.past = past

    @abstractmethod
    def tune(self, since: int) -> dict[str, Any]:
        """Choose settings by how they would have done from row `since` on, and return them."""

    def learn(self, since: int) -> dict[str, float]:
        """Go on from the present weights, the rows from `since` being new. Returns the losses."""
        return {}

    @abstractmethod
    def predict(self) -> Outlook:
        """The demand of the next slot that has requests."""

    def predict_without(self) -> dict[str, Outlook]:
        """For each signal that it can do without, what `predict` would give if it were hidden."""
        return {}

    @abstractmethod
    def weights(self) -> Weights:
        """All that was tuned or learned."""


def prefixed(prefix: str, weights: Weights) -> Weights:
    """The weights of one part of a model, under the names that the whole stores them by."""
    return {f"{prefix}.{name}": value for name, value in weights.items()}


def part_of(prefix: str, weights: Weights) -> Weights:
    """The reverse of `prefixed`."""
    start = f"{prefix}."
    return {name[len(start) :]: value for name, value in weights.items() if name.startswith(start)}
