"""A head of the model, which corrects a guess from counts, and the examples that it learns from."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from cellcache.arrays import Floats, Ints
from cellcache.models.settings import PreferenceModelSettings
from cellcache.models.tensors import descend

Loss = Callable[..., Tensor]
"""From a head's outputs and the examples' other arrays."""

_BATCH = 768
"""With fewer examples a step, most of its time is PyTorch's overhead."""
_KEPT = 250_000
"""About as many examples as a fit draws."""
_MOST_PASSES = 8
"""With 20 passes and less decay, the log loss rose on three film logs' validation phases."""
_FEWEST_STEPS = 50
"""Few examples bear few steps, but a plain pattern in a short log must still be found."""
_MORE_DECAY = 2.5
"""Times the encoder's weight decay, since a head sees its few examples many times over."""
_SAMPLE = 4000
"""Of examples, from which the features' means and spreads are taken."""


class _Block(NamedTuple):
    arrays: tuple[Floats, ...]
    weight: Floats
    row: Ints


class Examples:
    """The latest ones, each a row of some arrays. The first array holds the features.

    They are drawn by weight, which halves with each `half_life` rows of the log.
    """

    def __init__(self, loss: Loss, half_life: float) -> None:
        self.loss = loss
        self._half_life = half_life
        self._blocks: deque[_Block] = deque()
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def add(
        self, arrays: tuple[NDArray[Any], ...], row: int | Ints, weight: float | Floats = 1
    ) -> None:
        """Examples from the features as they stood at `row`."""
        count = len(arrays[0])
        if not count:
            return
        self._blocks.append(_Block(arrays, np.full(count, weight), np.full(count, row)))
        self._length += count
        while self._length - len(self._blocks[0].row) >= _KEPT:
            self._length -= len(self._blocks.popleft().row)
        vars(self).pop("_joined", None)

    @cached_property
    def _joined(self) -> tuple[list[Floats], Floats]:
        """The arrays, and the examples' cumulative chances."""
        arrays, weights, rows = zip(*self._blocks, strict=True)
        row = np.concatenate(rows)
        chances = np.concatenate(weights) * np.exp2((row - row.max()) / self._half_life)
        cumulative = np.cumsum(chances)
        joined = [np.concatenate(column) for column in zip(*arrays, strict=True)]
        return joined, cumulative / cumulative[-1]

    def draw(self, count: int, random: np.random.Generator) -> list[Floats]:
        """One from each equal slice of the chances."""
        arrays, cumulative = self._joined
        drawn = np.searchsorted(cumulative, (np.arange(count) + random.random(count)) / count)
        return [array.take(drawn, axis=0, mode="clip") for array in arrays]


class Head(nn.Module):
    """Two hidden layers beside a linear path. Until it is fitted, it outputs zeros."""

    centre: Tensor
    spread: Tensor
    lowest: Tensor
    highest: Tensor
    """Features are held to the range that it has learned from, so that it never extrapolates."""

    def __init__(self, outputs: int, settings: PreferenceModelSettings, effort: int = 1) -> None:
        """It trains for `effort` times the steps of the `settings`."""
        super().__init__()
        self.settings = settings
        self._steps = effort * settings.head_steps
        for name in ("centre", "spread", "lowest", "highest"):
            self.register_buffer(name, torch.zeros(0))
        # The first fit tells how many features there are.
        self.first = nn.Linear(1, settings.head_width)
        self.second = nn.Linear(settings.head_width, settings.head_width // 2)
        self.last = nn.Linear(settings.head_width // 2, outputs)
        self.direct = nn.Linear(1, outputs, bias=False)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    @property
    def is_fitted(self) -> bool:
        return len(self.centre) > 0

    def forward(self, features: Tensor) -> Tensor:
        """From `[case, feature]` to `[case, output]`. NaN, as of a hidden signal, is the mean."""
        if not self.is_fitted:
            return features.new_zeros(len(features), len(self.last.bias))
        features = features.clamp(self.lowest, self.highest).sub_(self.centre).div_(self.spread)
        features = features.nan_to_num_()
        hidden = self.second(self.first(features).relu_()).relu_()
        return self.last(hidden) + self.direct(features)

    def fit(self, tasks: Sequence[Examples], random: np.random.Generator) -> float | None:
        """Go on from the present weights, with the sum of the tasks' losses. Returns that."""
        tasks = [examples for examples in tasks if examples]
        if not tasks:
            return None
        settings = self.settings
        steps = self._steps
        rate = settings.learning_rate
        if self.is_fitted:
            steps = steps // 3 + 1
            rate /= 2
        count = sum(map(len, tasks))
        steps = min(steps, max(count * _MOST_PASSES // _BATCH, min(count // 3 + 1, _FEWEST_STEPS)))
        sample = np.concatenate([examples.draw(_SAMPLE, random)[0] for examples in tasks])
        self._scale_to(torch.from_numpy(sample).float().nan_to_num(), random)

        def next_loss() -> Tensor:
            losses = []
            for examples in tasks:
                batch = examples.draw(_BATCH // len(tasks), random)
                features, *rest = (torch.from_numpy(x).to(self.centre.device) for x in batch)
                losses.append(examples.loss(self(features.float()), *rest))
            return torch.stack(losses).sum()

        return descend(self, next_loss, steps, rate, settings.weight_decay * _MORE_DECAY)

    def _scale_to(self, sample: Tensor, random: np.random.Generator) -> None:
        self.lowest = sample.amin(0)
        self.highest = sample.amax(0)
        centre = torch.where(self.highest > self.lowest, sample.mean(0), self.lowest)
        # The features are logarithms. One that hardly varies is not blown up.
        spread = sample.std(0).clamp(min=0.25)
        if self.is_fitted:
            # A feature that never varied has no weights yet, so its scale is still free.
            is_used = self.first.weight.any(0)
            self.centre = torch.where(is_used, self.centre, centre)
            self.spread = torch.where(is_used, self.spread, spread)
            return
        self.centre = centre
        self.spread = spread
        varies = (self.highest > self.lowest).numpy()
        start = random.normal(0, len(varies) ** -0.5, (len(self.first.bias), len(varies))) * varies
        self.first.weight.data = torch.from_numpy(start).float()
        self.direct.weight.data = torch.zeros(len(self.last.bias), len(varies))
