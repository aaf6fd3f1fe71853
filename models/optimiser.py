"""Adam, and the device that it runs on. Importing `torch.optim`'s costs seconds in every stage."""

from collections.abc import Iterable

import torch
from torch import Tensor

_SQUARE_MEMORY = 0.99


def device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


class Adam:
    """Kingma and Ba, "Adam: A Method for Stochastic Optimization"."""

    def __init__(self, parameters: Iterable[Tensor], momentum: float) -> None:
        self._momentum = momentum
        self._state = [(p, torch.zeros_like(p), torch.zeros_like(p)) for p in parameters]
        self._steps = 0

    def step(self, learning_rate: float) -> None:
        """Move each parameter against its gradient, and clear the gradient."""
        self._steps += 1
        mean_bias, square_bias = 1 - self._momentum**self._steps, 1 - _SQUARE_MEMORY**self._steps
        with torch.no_grad():
            for parameter, mean, square in self._state:
                if parameter.grad is None:
                    continue
                mean.lerp_(parameter.grad, 1 - self._momentum)
                square.lerp_(parameter.grad.square(), 1 - _SQUARE_MEMORY)
                spread = (square / square_bias).sqrt_().add_(1e-8)
                parameter.addcdiv_(mean, spread, value=-learning_rate / mean_bias)
                parameter.grad = None
