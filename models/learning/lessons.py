"""Examples for a network, and how it learns from them."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cellcache.arrays import Floats
from cellcache.models.learning.perceptron import Loss, Perceptron

ASKED, RIVALS = 8, 24
"""A choice example sets this many requested items against this many drawn at random."""
LOAD_LIMIT = 8.0
"""A load is within this many powers of e of its guess."""
_KEPT = 20_000
_SAMPLE = 2000
_FIRST_STEPS, _LATER_STEPS = 400, 80
_FIRST_RATE, _LATER_RATE = 0.01, 0.003
_MOST_PASSES = 8


class Lessons:
    """The latest examples. Each has arrays, of which the first is features, and a weight."""

    def __init__(self, loss: Loss, batch: int, seed: int) -> None:
        self.seed = seed
        self._loss = loss
        self._batch = batch
        self._examples: deque[tuple[NDArray[Any], ...]] = deque(maxlen=_KEPT)
        self._weights: deque[tuple[float, int]] = deque(maxlen=_KEPT)

    def add(self, arrays: tuple[NDArray[Any], ...], weight: float, row: int) -> None:
        self._examples.append(arrays)
        self._weights.append((weight, row))

    def __len__(self) -> int:
        return len(self._examples)

    def teach(self, network: Perceptron, half_life: float) -> float:
        """Train on examples drawn by weight, which halves with each `half_life` rows of age."""
        random = np.random.default_rng([self.seed, self._weights[-1][1]])
        weights, rows = np.array(self._weights).T
        chance = np.cumsum(weights * np.exp2((rows - rows.max()) / half_life))
        batches = self._batches(chance / chance[-1], random)
        steps, rate = (
            (_LATER_STEPS, _LATER_RATE) if network.trained else (_FIRST_STEPS, _FIRST_RATE)
        )
        if not network.trained:
            sample = np.concatenate([next(batches)[0] for _ in range(_SAMPLE // self._batch + 1)])
            network.initialise(sample.reshape(-1, sample.shape[-1]), random)
        steps = min(steps, len(weights) * _MOST_PASSES // self._batch + 1)
        return network.descend(batches, self._loss, steps, rate)

    def _batches(self, chance: Floats, random: np.random.Generator) -> Iterator[list[Floats]]:
        examples = list(self._examples)
        while True:
            drawn = np.searchsorted(chance, random.random(self._batch)).tolist()
            yield [np.array(column) for column in zip(*(examples[k] for k in drawn), strict=True)]


def choice_loss(outputs: Tensor, offset: Tensor, head: Tensor) -> Tensor:
    """A sampled softmax. `offset` is the log of the first guess over the proposal."""
    scores = (outputs * head[:, None]).sum(2) + offset
    rivals = scores[:, ASKED:].logsumexp(1, keepdim=True)
    return torch.nn.functional.softplus(rivals - scores[:, :ASKED]).mean()


def load_loss(outputs: Tensor, guess: Tensor, requests: Tensor) -> Tensor:
    """The Poisson deviance per request."""
    expected = guess * (LOAD_LIMIT * torch.tanh(outputs / LOAD_LIMIT)).exp()
    deviance = torch.xlogy(requests, requests) - requests * expected.log() - requests + expected
    return 2 * deviance.sum() / guess.sum()
