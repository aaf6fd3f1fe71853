"""The base of the networks that forecast anew at every request, between one plan and the next."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy, deepcopy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from cellcache.arrays import Floats
from cellcache.datasets.trace import Trace
from cellcache.models.forecasting import one_thread
from cellcache.models.learning.datasets import Dataset
from cellcache.models.learning.mlp import MLP

ROWS_AT_ONCE = 50_000
_REFIT_GROWTH = 1.12
_background: ContextVar[Executor | None] = ContextVar("background", default=None)


@contextmanager
def refitting_on(thread: Executor) -> Iterator[None]:
    """For live use, which cannot wait: a network forecasts until its successor is ready."""
    token = _background.set(thread)
    try:
        yield
    finally:
        _background.reset(token)


def _next_fit(past: Trace) -> int:
    return int(len(past) * _REFIT_GROWTH) + 1


class PerRequest(ABC):
    """It learns from a first past, and again whenever the log has grown by a fixed share.

    A row's forecast depends neither on later rows nor on how the rows were batched, so it can be
    kept for any further pass over the same log.
    """

    _exact: MLP
    _next_fit: int

    def __init__(self, network: MLP, past: Trace, first_row: int) -> None:
        """It will forecast from `first_row` on."""
        self._network, self._done = network, first_row
        self._range: tuple[Floats, Floats] | None = None
        self._successor: tuple[PerRequest, Future[None]] | None = None
        self._refit(past)

    @abstractmethod
    def _examples(self, past: Trace) -> Dataset:
        """All that can be learned from `past`."""

    @abstractmethod
    def _forecast(self, past: Trace, first: int) -> None:
        """Make and keep the forecasts for the rows from `first` on."""

    def catch_up(self, past: Trace) -> None:
        """Forecast for the rows that `past` adds. Large batches are far quicker."""
        if self._successor and self._successor[1].done():
            (fitted, job), self._successor = self._successor, None
            job.result()
            self._network, self._exact, self._range = fitted._network, fitted._exact, fitted._range
        while self._done < len(past):
            if self._done == self._next_fit:
                self._start_refit(past.head(self._done))
            end = min(self._done + ROWS_AT_ONCE, self._next_fit, len(past))
            self._forecast(past.head(end), self._done)
            self._done = end

    def _apart(self) -> Self:
        """A copy that can be fitted while this one goes on."""
        other = copy(self)
        other._network = deepcopy(self._network)
        return other

    def _start_refit(self, past: Trace) -> None:
        if (thread := _background.get()) is None:
            self._refit(past)
        elif not self._successor:
            other = self._apart()
            self._successor = other, thread.submit(other._refit, past)
        self._next_fit = _next_fit(past)

    def _refit(self, past: Trace) -> None:
        if dataset := self._examples(past):
            with one_thread():
                self._network.fit(dataset)
            self._range = dataset.feature_range()
        # Single precision would round differently in batches of different sizes.
        self._exact = deepcopy(self._network).double()
        self._next_fit = _next_fit(past)

    def _outputs(self, features: Floats) -> Tensor:
        """From `[case, feature]` to `[case, output]`. It does not extrapolate."""
        features = np.clip(features, *self._range) if self._range else features
        with torch.inference_mode():
            return self._exact(torch.from_numpy(features).double())
