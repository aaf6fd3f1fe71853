"""Equations (5) and (6) in torch. Autograd gives the gradients that (7) and (8) spell out."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from cellcache.models.rating.pairs import Pairs
from cellcache.models.settings import RatingSettings


class Parameters(NamedTuple):
    user_factors: Tensor
    user_bias: Tensor
    user_influence: Tensor
    item_factors: Tensor
    item_bias: Tensor


def influence(parameters: Parameters, pairs: Pairs, settings: RatingSettings) -> Tensor:
    """The last term of (5) for each item."""
    nothing = torch.zeros_like(parameters.item_bias)
    if settings.influence == "none":
        return nothing
    pull = pairs.dots(parameters.user_influence, parameters.item_factors)
    if settings.influence == "normalised":
        # A sum scaled as in SVD++: more raters change it without driving it to a limit.
        raters = pairs.item_starts.diff()
        return settings.influence_weight * nothing.index_add(0, pairs.item, pull) * raters.rsqrt()
    # The product of (1 - sigmoid) underflows; the exponential of a sum does not.
    log_product = -nothing.index_add(0, pairs.item, softplus(pull))
    return -settings.influence_weight * torch.expm1(log_product)


def predictions(parameters: Parameters, pairs: Pairs, item_influence: Tensor) -> Tensor:
    """Equation (5) for each pair, less mu."""
    taste = pairs.dots(parameters.user_factors, parameters.item_factors)
    offset = (parameters.item_bias + item_influence).index_select(0, pairs.item)
    return taste + offset + parameters.user_bias.index_select(0, pairs.user)


def penalty(parameters: Parameters, on_vectors: float, on_biases: float) -> Tensor:
    """The second half of (6)."""
    terms = [(on_vectors if p.ndim == 2 else on_biases) * p.square().sum() for p in parameters]
    return torch.stack(terms).sum() / 2
