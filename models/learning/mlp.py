"""A small network that corrects a count-based prior."""

from typing import Self

import torch
from torch import Tensor, nn

from cellcache.arrays import Floats
from cellcache.errors import InputError
from cellcache.models.forecaster import Weights
from cellcache.models.learning.datasets import Dataset
from cellcache.models.tensors import SQUARE_MEMORY, device, load_weights, weights_of

_WARM_UP_STEPS = 10
_FIRST_RATE, _LATER_RATE = 0.015, 0.004
_MOST_PASSES, _FEWEST_STEPS = 8, 50
_SAMPLE = 2000


class MLP(nn.Module):
    """Two hidden layers beside a linear path. Until it is trained, it outputs zeros."""

    centre: Tensor
    spread: Tensor

    def __init__(self, features: int, width: int, outputs: int, seed: int = 0) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))
        self.first = nn.Linear(features, width)
        self.second = nn.Linear(width, width // 2)
        self.last = nn.Linear(width // 2, outputs)
        self.direct = nn.Linear(features, outputs, bias=False)
        for parameter in self.parameters():
            nn.init.zeros_(parameter)
        random = torch.Generator().manual_seed(seed)
        for layer in (self.first, self.second):
            nn.init.normal_(layer.weight, std=layer.in_features**-0.5, generator=random)

    @classmethod
    def from_weights(cls, weights: Weights) -> Self:
        width, features = weights["first.weight"].shape
        network = cls(features, width, len(weights["last.bias"]))
        load_weights(network, weights)
        return network

    def weights(self) -> Weights:
        return weights_of(self)

    def forward(self, features: Tensor) -> Tensor:
        """From `[..., feature]` to `[..., output]`."""
        features = (features - self.centre).div_(self.spread)
        hidden = self.second(self.first(features).relu_()).relu_()
        return self.last(hidden) + self.direct(features)

    @torch.inference_mode()
    def predict(self, features: Floats) -> Floats:
        return self(torch.from_numpy(features[: len(self.centre)]).T).T.numpy()

    def fit(self, dataset: Dataset) -> None:
        is_new = not self.last.bias.any() and not self.direct.weight.any()
        steps, rate = (dataset.steps, _FIRST_RATE) if is_new else (dataset.steps // 4, _LATER_RATE)
        # Few examples bear few steps, but a plain pattern in a short log must still be found.
        fewest = min(len(dataset) // 3 + 1, _FEWEST_STEPS)
        steps = min(steps, max(len(dataset) * _MOST_PASSES // dataset.batch, fewest))
        self._take_in_features(dataset, 0 if is_new else len(self.centre))
        self.to(device())
        self._descend(dataset, steps, rate)
        self.cpu()
        if not all(parameter.isfinite().all() for parameter in self.parameters()):
            raise InputError("The learned forecaster diverged; use the forecaster `decayed`")
        self.last.bias.data += torch.tensor(dataset.bias(self.predict), dtype=torch.float32)

    @torch.no_grad()
    def _take_in_features(self, dataset: Dataset, known: int) -> None:
        """Normalise the features from `known` on. Those that it lacked start without effect."""
        if known == dataset.features:
            return
        sample = torch.from_numpy(dataset.draw(_SAMPLE)[0]).flatten(0, -2).double()
        centre, spread = sample.mean(0), sample.std(0, correction=0)
        varies = spread > 1e-6
        spread = torch.where(varies, spread.clamp(min=0.25), 1)
        self.centre = torch.cat([self.centre[:known], centre[known:].float()])
        self.spread = torch.cat([self.spread[:known], spread[known:].float()])
        for layer in (self.first, self.direct):
            added, layer.in_features = dataset.features - layer.in_features, dataset.features
            layer.weight = nn.Parameter(nn.functional.pad(layer.weight, (0, added)))
            layer.weight[:, known:] *= varies[known:]

    def _descend(self, dataset: Dataset, steps: int, rate: float) -> None:
        adam = torch.optim.AdamW(
            self.parameters(),
            rate,
            (0.9, SQUARE_MEMORY),
            weight_decay=dataset.weight_decay,
            fused=True,
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            adam, lambda step: min((step + 1) / _WARM_UP_STEPS, 1) * (1 - step / steps)
        )
        for _ in range(steps):
            batch = dataset.draw(dataset.batch)
            features, *rest = (torch.from_numpy(array).to(device()) for array in batch)
            adam.zero_grad()
            dataset.loss(self(features.float()), *rest).backward()
            adam.step()
            schedule.step()
