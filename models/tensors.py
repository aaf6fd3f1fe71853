"""Where and how PyTorch modules train, and how their state is stored among a model's weights."""

from collections.abc import Callable
from statistics import fmean

import torch
from torch import Tensor, nn

from cellcache.errors import InputError
from cellcache.models.forecaster import Weights

SQUARE_MEMORY = 0.99
"""Adam's second beta. Its default of 0.999 is meant for far more steps than these fits take."""
_WARM_UP_STEPS = 10
"""As long as Adam's first moment remembers."""


def device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def weights_of(module: nn.Module) -> Weights:
    return {name: value.cpu().numpy().copy() for name, value in module.state_dict().items()}


def load_weights(module: nn.Module, weights: Weights) -> None:
    """The module takes the shapes of the `weights`, which may have grown with the log."""
    for name, tensor in module.state_dict(keep_vars=True).items():
        tensor.data = torch.tensor(weights[name], dtype=tensor.dtype, device=tensor.device)


def descend(
    module: nn.Module, next_loss: Callable[[], Tensor], steps: int, rate: float, decay: float
) -> float:
    """AdamW, at a rate that rises briefly and then falls to 0. Returns the last losses' mean."""
    module.to(device())
    adam = torch.optim.AdamW(
        module.parameters(), rate, (0.9, SQUARE_MEMORY), weight_decay=decay, fused=True
    )
    losses = []
    for step in range(steps):
        adam.param_groups[0]["lr"] = rate * min((step + 1) / _WARM_UP_STEPS, 1) * (1 - step / steps)
        loss = next_loss()
        adam.zero_grad()
        loss.backward()
        adam.step()
        losses.append(loss.item())
    module.cpu()
    if not all(parameter.isfinite().all() for parameter in module.parameters()):
        raise InputError("The preference model diverged; lower forecast.model.learning_rate")
    return fmean(losses[-(steps // 4 + 1) :])
