"""A small MLP that corrects a count-based prior. It is trained in torch and run in numpy."""

from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
import torch
from torch import Tensor

from cellcache.arrays import Floats
from cellcache.errors import InputError
from cellcache.models.forecaster import Weights
from cellcache.models.optimiser import Adam, device

_LAYERS = ("first", "first_bias", "second", "second_bias", "last", "last_bias", "direct")
_WEIGHT_DECAY = 1.0
_WARM_UP_STEPS = 10


class MLP:
    """Two hidden layers beside a linear path. Until it is trained, it outputs zeros."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self._fold_normaliser()

    @classmethod
    def untrained(cls, width: int, outputs: int) -> Self:
        return cls({"shape": np.array([width, outputs])})

    @property
    def trained(self) -> bool:
        return "first" in self.weights

    def _fold_normaliser(self) -> None:
        if self.trained:
            weights = self.weights
            stacked = np.concatenate([weights["first"], weights["direct"]]) / weights["spread"]
            bias = np.concatenate([weights["first_bias"], weights["last_bias"]])
            self._entry, self._entry_bias = stacked, (bias - stacked @ weights["centre"])[:, None]

    def __call__(self, features: Floats) -> Floats:
        """From `[feature, case]` to `[output, case]`. Torch's overhead would exceed the sums."""
        width, outputs = self.weights["shape"]
        if not self.trained:
            return np.zeros((outputs, features.shape[1]), np.float32)
        entry = self._entry @ features
        entry += self._entry_bias
        hidden = self.weights["second"] @ np.maximum(entry[:width], 0, out=entry[:width])
        hidden += self.weights["second_bias"][:, None]
        return self.weights["last"] @ np.maximum(hidden, 0, out=hidden) + entry[width:]

    def initialise(self, sample: Floats, random: np.random.Generator) -> None:
        """Draw first weights, and normalise the features by `sample`, `[case, feature]`."""
        width, outputs = self.weights["shape"]
        features, spread = sample.shape[1], sample.std(axis=0, dtype=float)
        # A feature that has not varied yet starts without effect.
        varies = spread > 1e-6
        drawn = {
            "centre": sample.mean(axis=0, dtype=float),
            "spread": np.where(varies, np.maximum(spread, 0.25), 1),
            "first": random.normal(0, features**-0.5, (width, features)) * varies,
            "first_bias": np.zeros(width),
            "second": random.normal(0, width**-0.5, (width // 2, width)),
            "second_bias": np.zeros(width // 2),
            "last": np.zeros((outputs, width // 2)),
            "last_bias": np.zeros(outputs),
            "direct": np.zeros((outputs, features)),
        }
        self.weights = self.weights | {k: value.astype(np.float32) for k, value in drawn.items()}
        self._fold_normaliser()

    def shift(self, outputs: Floats) -> None:
        """Add a constant to each output."""
        moved = self.weights["last_bias"] + outputs.astype(np.float32)
        self.weights = self.weights | {"last_bias": moved}
        self._fold_normaliser()

    def fit(
        self,
        batches: Iterator[list[Floats]],
        loss: Callable[..., Tensor],
        steps: int,
        learning_rate: float,
    ) -> float:
        """Train on batches whose first array is the features. Returns the closing mean loss."""
        tensors = {k: torch.tensor(value, device=device()) for k, value in self.weights.items()}
        # One flat vector makes a step of Adam a handful of calls.
        flat = torch.cat([tensors[name].ravel() for name in _LAYERS]).requires_grad_()
        adam, losses = Adam([flat], momentum=0.9), []
        for step in range(steps):
            features, *rest = (torch.from_numpy(array).to(flat.device) for array in next(batches))
            tensors |= _unflattened(flat, tensors)
            value = loss(forward(tensors, features.float()), *rest)
            value.backward()
            rate = learning_rate * min((step + 1) / _WARM_UP_STEPS, 1) * (1 - step / steps)
            adam.step(rate)
            flat.data.mul_(1 - rate * _WEIGHT_DECAY)
            losses.append(value.item())
        if not (np.isfinite(losses).all() and flat.isfinite().all()):
            raise InputError("The learned forecaster diverged; use the forecaster `decayed`")
        fitted = _unflattened(flat.detach().cpu(), tensors)
        self.weights = self.weights | {name: value.numpy() for name, value in fitted.items()}
        self._fold_normaliser()
        return float(np.mean(losses[len(losses) // 2 :]))


def _unflattened(flat: Tensor, like: dict[str, Tensor]) -> dict[str, Tensor]:
    parts = flat.split([like[name].numel() for name in _LAYERS])
    return {name: part.view(like[name].shape) for name, part in zip(_LAYERS, parts, strict=True)}


def forward(weights: dict[str, Tensor], features: Tensor) -> Tensor:
    """What calling a `MLP` computes, from `[..., feature]` to `[..., output]`."""
    linear = torch.nn.functional.linear
    features = (features - weights["centre"]).div_(weights["spread"])
    hidden = linear(features, weights["first"], weights["first_bias"]).relu_()
    hidden = linear(hidden, weights["second"], weights["second_bias"]).relu_()
    return linear(hidden, weights["last"], weights["last_bias"]) + linear(
        features, weights["direct"]
    )
