"""What every forecaster does."""

from abc import ABC, abstractmethod
from typing import Any, Self

import pandas as pd
from numpy.typing import NDArray

from cellcache.datasets.renumbering import Renumbering
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.errors import InputError
from cellcache.models.settings import ModelSettings

Weights = dict[str, NDArray[Any]]
_MOST_PLAIN_SETTINGS = 8
STATE = "state"
"""The prefix under which stored counts come with the weights."""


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

    def predict_sparse(self) -> Outlook:
        """As `predict`. For many cells it may be a `SparseOutlook`, which the pipeline prefers."""
        return self.predict()

    def predict_without(self) -> dict[str, Outlook]:
        """For each signal that it can do without, what `predict` would give if it were hidden."""
        return {}

    def preference_gain(self, trace: Trace) -> pd.DataFrame | None:
        """Where its weights, which have seen nothing of the test phase of `trace`, beat counts."""
        return None

    @abstractmethod
    def weights(self) -> Weights:
        """All that was tuned or learned."""

    def request_heads(self) -> Weights:
        """What `HeadForecasts` needs to forecast at each request, if the forecaster has that."""
        return {}

    def state(self) -> Weights:
        """Counts worth storing, so that a later start need not go through the whole log.

        They come back among the `weights`, under the prefix `state`, with a `past` that extends
        the present one. They may also not come back.
        """
        return {}

    def with_weights(self, weights: Weights) -> Self:
        """A new forecaster after the same requests. It may take this one's counts away."""
        return type(self)(self.past, self.settings, weights | prefixed(STATE, self.state()))

    @classmethod
    def is_outdated(cls, weights: Weights) -> bool:
        """Whether an earlier release saved them, so that it must `learn` from the log again."""
        return False

    @classmethod
    def renumbered(cls, weights: Weights, codes: Renumbering) -> Weights:
        """The weights for a log with other `codes`, as after `update.keep` has dropped some.

        Override it if they are more than a few settings. The rating model's are not among them.
        """
        longest = max((value.size for value in weights.values()), default=0)
        if longest > _MOST_PLAIN_SETTINGS:
            raise InputError(
                f"The weights of {cls.__name__} may go by user or item, whose codes change when "
                "requests expire. Give it a method `renumbered`, or unset update.keep."
            )
        return weights


def prefixed(prefix: str, weights: Weights) -> Weights:
    """The weights of one part of a model, under the names that the whole stores them by."""
    return {f"{prefix}.{name}": value for name, value in weights.items()}


def part_of(prefix: str, weights: Weights) -> Weights:
    """The reverse of `prefixed`."""
    start = f"{prefix}."
    return {name[len(start) :]: value for name, value in weights.items() if name.startswith(start)}
