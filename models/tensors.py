"""Where PyTorch modules train, and how their state is stored among a model's weights."""

import torch
from torch import nn

from cellcache.models.forecaster import Weights

SQUARE_MEMORY = 0.99
"""Adam's second beta. Its default of 0.999 is meant for far more steps than these fits take."""


def device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def weights_of(module: nn.Module) -> Weights:
    return {name: value.cpu().numpy().copy() for name, value in module.state_dict().items()}


def load_weights(module: nn.Module, weights: Weights) -> None:
    module.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})
