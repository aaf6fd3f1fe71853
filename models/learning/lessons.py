"""Examples for a network, and how it learns from them."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cellcache.arrays import Floats
from cellcache.models.learning.perceptron import Perceptron

ASKED, RIVALS = 8, 24
"""A choice example sets this many requested items against this many drawn at random."""
_LOAD_LIMIT = 8.0
"""A load is within this many powers of e of its guess."""
_KEPT = 20_000
_SAMPLE = 2000
_FIRST_STEPS, _LATER_STEPS = 200, 50
_FIRST_RATE, _LATER_RATE = 0.015, 0.004
_MOST_PASSES, _FEWEST_STEPS = 8, 50


class Lessons(ABC):
    """The latest examples. Each has arrays, of which the first is features, and a weight."""

    _batch: int

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._examples: deque[tuple[NDArray[Any], ...]] = deque(maxlen=_KEPT)
        self._weights: deque[tuple[float, int]] = deque(maxlen=_KEPT)

    @staticmethod
    @abstractmethod
    def _loss(outputs: Tensor, *rest: Tensor) -> Tensor:
        """From the network's outputs and the examples' other arrays."""

    def add(self, arrays: tuple[NDArray[Any], ...], weight: float, row: int) -> None:
        self._examples.append(arrays)
        self._weights.append((weight, row))

    def __len__(self) -> int:
        return len(self._examples)

    def teach(self, network: Perceptron, half_life: float) -> float:
        """Train on examples drawn by weight, which halves with each `half_life` rows of age."""
        random = np.random.default_rng([self.seed, self._weights[-1][1]])
        batches = self._batches(np.cumsum(self._chances(half_life)), random)
        steps, rate = _LATER_STEPS, _LATER_RATE
        if not network.trained:
            steps, rate = _FIRST_STEPS, _FIRST_RATE
            sample = np.concatenate([next(batches)[0] for _ in range(_SAMPLE // self._batch + 1)])
            network.initialise(sample.reshape(-1, sample.shape[-1]), random)
        # Few examples bear few steps, but a plain pattern in a short log must still be found.
        fewest = min(len(self) // 3 + 1, _FEWEST_STEPS)
        steps = min(steps, max(len(self) * _MOST_PASSES // self._batch, fewest))
        return network.descend(batches, self._loss, steps, rate)

    def _chances(self, half_life: float) -> Floats:
        weights, rows = np.array(self._weights, float).T
        weights *= np.exp2((rows - rows.max()) / half_life)
        return weights / weights.sum()

    def _batches(self, ladder: Floats, random: np.random.Generator) -> Iterator[list[Floats]]:
        examples = list(self._examples)
        while True:
            drawn = np.searchsorted(ladder, random.random(self._batch) * ladder[-1]).tolist()
            yield [np.array(column) for column in zip(*(examples[k] for k in drawn), strict=True)]


class ChoiceLessons(Lessons):
    """Examples hold the features of `ASKED + RIVALS` items, their offsets, and which output."""

    _batch = 96

    @staticmethod
    def _loss(outputs: Tensor, *rest: Tensor) -> Tensor:
        """A sampled softmax. The offset is the log of the first guess over the proposal."""
        offset, output = rest
        scores = (outputs * output[:, None]).sum(2) + offset
        rivals = scores[:, ASKED:].logsumexp(1, keepdim=True)
        return torch.nn.functional.softplus(rivals - scores[:, :ASKED]).mean()


class LoadLessons(Lessons):
    """Examples hold features, a guess at the requests per slot, and the requests that came."""

    _batch = 256

    @staticmethod
    def _loss(outputs: Tensor, *rest: Tensor) -> Tensor:
        """The Poisson deviance, per request guessed."""
        guess, requests = rest
        expected = guess * (_LOAD_LIMIT * torch.tanh(outputs / _LOAD_LIMIT)).exp()
        deviance = torch.xlogy(requests, requests / expected + 1e-30) - requests + expected
        return 2 * deviance.sum() / guess.sum()

    def teach(self, network: Perceptron, half_life: float) -> float:
        """Ends by matching the totals, which a few noisy steps leave off by a tenth or more."""
        loss = super().teach(network, half_life)
        features, guess, requests = (np.array(c) for c in zip(*self._examples, strict=True))
        chances, prior = self._chances(half_life), 1 / len(self)
        expected = chances @ expected_loads(network, features.T, guess)
        network.shift(np.log((chances @ requests + prior) / (expected + prior)))
        return loss


def expected_loads(network: Perceptron, features: Floats, guess: Floats) -> Floats:
    return guess * np.exp(_LOAD_LIMIT * np.tanh(network(features).T / _LOAD_LIMIT))
