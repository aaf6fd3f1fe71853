"""Training sets and their losses."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cellcache.arrays import Floats, Ints

POSITIVES, NEGATIVES = 8, 24
"""A choice example sets this many requested items against this many drawn at random."""
_LIMIT = 8.0
"""A rate is within this many powers of e of its prior."""
_POSITIVE_EXPOSURE = 1e-3
_JUDGED_BATCHES = 30

Predict = Callable[[Floats], Floats]


class PoissonRows(NamedTuple):
    features: Floats
    """`[row, feature]`."""
    exposure: Floats
    """The events that the prior expects."""
    events: Floats


class _Block(NamedTuple):
    arrays: tuple[Floats, ...]
    weight: Floats
    row: Ints


class Dataset(ABC):
    """The latest examples, each a row of some arrays. The first array holds the features.

    They are drawn by weight, which halves with each `half_life` rows of the log.
    """

    batch: int
    steps = 200
    """The most that a network's first fit takes."""
    weight_decay = 1.0

    def __init__(self, seed: int, half_life: float, kept: int = 20_000) -> None:
        self.seed, self._half_life, self._kept = seed, half_life, kept
        self._blocks: deque[_Block] = deque()
        self._length = 0
        self._random = np.random.default_rng(seed)

    @staticmethod
    @abstractmethod
    def loss(outputs: Tensor, *rest: Tensor) -> Tensor:
        """From a regressor's outputs and the examples' other arrays."""

    def bias(self, predict: Predict) -> Floats:
        """What to add to each output after a fit."""
        return np.zeros(1)

    def add(self, arrays: tuple[Floats, ...], weight: float | Floats, row: int | Ints) -> None:
        """Examples from the features as they stood at `row`."""
        count = len(arrays[0])
        self._blocks.append(_Block(arrays, np.full(count, weight), np.full(count, row)))
        self._length += count
        while self._length - len(self._blocks[0].arrays[0]) >= self._kept:
            self._length -= len(self._blocks.popleft().arrays[0])
        self.release()

    def release(self) -> None:
        """Free the copy of the examples that drawing needs."""
        vars(self).pop("_joined", None)

    def __len__(self) -> int:
        return self._length

    @property
    def features(self) -> int:
        return self._blocks[0].arrays[0].shape[-1]

    @cached_property
    def _joined(self) -> tuple[list[Floats], Floats, Ints]:
        """The arrays, the examples' cumulative chances, and their rows."""
        arrays, weights, rows = zip(*self._blocks, strict=True)
        row = np.concatenate(rows)
        cumulative = np.cumsum(
            np.concatenate(weights) * np.exp2((row - row.max()) / self._half_life)
        )
        joined = [np.concatenate(column) for column in zip(*arrays, strict=True)]
        return joined, cumulative / cumulative[-1], row

    def feature_range(self) -> tuple[Floats, Floats]:
        features = self._joined[0][0].astype(np.float32)
        return features.min(axis=0), features.max(axis=0)

    def draw(self, count: int) -> list[Floats]:
        arrays, cumulative, _ = self._joined
        drawn = np.searchsorted(cumulative, self._random.random(count))
        return [array[drawn] for array in arrays]

    def _spread(self, most: int) -> tuple[list[Floats], Floats]:
        """At most `most` distinct examples, taken evenly by chance, and weights near 1."""
        arrays, cumulative, _ = self._joined
        most = min(most, len(self))
        drawn = np.searchsorted(cumulative, (np.arange(most) + 0.5) / most)
        distinct, times = np.unique(drawn, return_counts=True)
        return [array[distinct] for array in arrays], times.astype(np.float32)

    def error(self, predict: Predict, since: int = 0) -> float:
        """The loss on examples from row `since` on; 0 if there are none."""
        arrays, _, rows = self._joined
        judged = np.flatnonzero(rows >= since)
        if not len(judged):
            return 0.0
        judged = judged[:: 1 + len(judged) // (_JUDGED_BATCHES * self.batch)]
        features, *rest = (array[judged] for array in arrays)
        outputs = predict(features.reshape(-1, self.features).T.astype(np.float32)).T
        outputs = outputs.reshape(*features.shape[:-1], -1)
        return self.loss(torch.tensor(outputs), *map(torch.from_numpy, rest)).item()


class CountDataset(Dataset):
    """One that boosted trees can learn from too."""

    @abstractmethod
    def poisson_rows(self, output: int, most: int) -> PoissonRows:
        """The examples of one output, as a Poisson regression."""


class ChoiceDataset(CountDataset):
    """Examples hold the features of positive and negative items, offsets, and which output."""

    batch = 96

    @staticmethod
    def loss(outputs: Tensor, *rest: Tensor) -> Tensor:
        """A sampled softmax. The offset is the log of the prior over the proposal."""
        offset, output = rest
        scores = (outputs * output[:, None]).sum(2) + offset
        negatives = scores[:, POSITIVES:].logsumexp(1, keepdim=True)
        return torch.nn.functional.softplus(negatives - scores[:, :POSITIVES]).mean()

    def poisson_rows(self, output: int, most: int) -> PoissonRows:
        """The positives are the events, and the negatives share out the prior's exposure."""
        outputs = self._blocks[0].arrays[2].shape[1]
        (features, offset, which), times = self._spread(most * outputs // (POSITIVES + NEGATIVES))
        own = which[:, output] > 0
        exposure = np.exp(offset[own]) * (POSITIVES / NEGATIVES)
        exposure[:, :POSITIVES] = _POSITIVE_EXPOSURE
        events = np.arange(POSITIVES + NEGATIVES) < POSITIVES
        return PoissonRows(
            features[own].reshape(-1, self.features).astype(np.float32),
            (exposure * times[own, None]).ravel(),
            np.outer(times[own], events).ravel(),
        )


class RateDataset(CountDataset):
    """Examples hold features and, for each output, a prior for the requests and those that came.

    A prior of 0 marks an output that the example says nothing of.
    """

    batch = 512

    @staticmethod
    def loss(outputs: Tensor, *rest: Tensor) -> Tensor:
        """The Poisson deviance, per request."""
        prior, requests = rest
        expected = prior * (_LIMIT * torch.tanh(outputs / _LIMIT)).exp() + 1e-12
        deviance = torch.xlogy(requests, requests / expected + 1e-30) - requests + expected
        return 4 * deviance.sum() / (prior.sum() + requests.sum())

    def bias(self, predict: Predict) -> Floats:
        """Matches the totals, which a few noisy steps leave off by a tenth or more."""
        (features, prior, requests), times = self._spread(len(self))
        expected = corrected(prior, predict(features.T.astype(np.float32)))
        return np.log((times @ requests + 1) / (times @ expected + 1))

    def poisson_rows(self, output: int, most: int) -> PoissonRows:
        (features, prior, requests), times = self._spread(2 * most)
        own = prior[:, output] > 0
        exposure, events = (array[own, output] * times[own] for array in (prior, requests))
        return PoissonRows(features[own].astype(np.float32), exposure, events)


def corrected(prior: Floats, outputs: Floats) -> Floats:
    """The rates `[case, output]` that a regressor's `[output, case]` make of a prior."""
    return prior * np.exp(_LIMIT * np.tanh(outputs.T / _LIMIT))
