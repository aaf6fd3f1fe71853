"""Equations (5) and (6) in torch. Autograd gives the gradients that (7) and (8) spell out."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from cellcache.models.settings import RatingSettings


class Parameters(NamedTuple):
    user_factors: Tensor
    user_bias: Tensor
    user_influence: Tensor
    item_factors: Tensor
    item_bias: Tensor


@dataclass(frozen=True)
class Batch:
    """All the ratings of a range of items, so that the product over their raters is whole."""

    items: slice
    user: Tensor
    item: Tensor
    """Counted from the start of the range."""
    value: Tensor
    raters: Tensor
    """Per item, the size of Gamma."""


def influence(parameters: Parameters, batch: Batch, settings: RatingSettings) -> Tensor:
    """The last term of (5) for each item of the batch."""
    factors = parameters.item_factors[batch.items]
    if settings.influence == "none":
        return torch.zeros_like(batch.raters)
    raters = parameters.user_influence.index_select(0, batch.user)
    if settings.influence == "normalised":
        # A sum scaled as in SVD++: more raters change it without driving it to a limit.
        summed = torch.zeros_like(factors).index_add(0, batch.item, raters)
        return settings.influence_weight * (summed * factors).sum(1) * batch.raters.rsqrt()
    pull = (raters * factors.index_select(0, batch.item)).sum(1)
    # The product of (1 - sigmoid) underflows; the exponential of a sum does not.
    log_product = -torch.zeros_like(batch.raters).index_add(0, batch.item, softplus(pull))
    return -settings.influence_weight * torch.expm1(log_product)


def errors(parameters: Parameters, batch: Batch, item_influence: Tensor) -> Tensor:
    """e of (8), for ratings from which mu has been taken."""
    factors = parameters.item_factors[batch.items].index_select(0, batch.item)
    taste = (parameters.user_factors.index_select(0, batch.user) * factors).sum(1)
    offset = (parameters.item_bias[batch.items] + item_influence).index_select(0, batch.item)
    return batch.value - taste - offset - parameters.user_bias.index_select(0, batch.user)


def penalty(parameters: Parameters, on_vectors: float, on_biases: float) -> Tensor:
    """The second half of (6)."""
    weights = (on_vectors if p.ndim == 2 else on_biases for p in parameters)
    terms = [weight * p.square().sum() for weight, p in zip(weights, parameters, strict=True)]
    return torch.stack(terms).sum() / 2
