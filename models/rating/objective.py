"""Equations (5) and (6) in torch. Autograd gives the gradients that (7) and (8) spell out."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, softplus

from cellcache.arrays import Ints, stable_order
from cellcache.models.optimiser import device
from cellcache.models.settings import RatingSettings


class Pairs:
    """Pairs of a user and an item, sorted by item and then user. Every code is in some pair."""

    def __init__(self, user: Ints, item: Ints) -> None:
        by_user = stable_order(user)
        self.user, self.item = _tensor(user), _tensor(item)
        self.by_user, self.item_by_user = _tensor(by_user), _tensor(item[by_user])
        self.user_starts, self.item_starts = (
            _tensor(np.concatenate([[0], np.cumsum(np.bincount(codes))])) for codes in (user, item)
        )

    def dots(self, user_vectors: Tensor, item_vectors: Tensor) -> Tensor:
        return _Dots.apply(user_vectors, item_vectors, self)  # type: ignore[no-untyped-call]


def _tensor(codes: Ints) -> Tensor:
    return torch.tensor(codes, dtype=torch.int64, device=device())


class _Dots(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, user_vectors: Tensor, item_vectors: Tensor, pairs: Pairs) -> Tensor:
        context.save_for_backward(user_vectors, item_vectors)
        context.pairs = pairs
        zeros = user_vectors.new_zeros(len(pairs.user))
        shape = (len(item_vectors), len(user_vectors))
        with warnings.catch_warnings(action="ignore"):  # Torch calls its CSR tensors a beta.
            pattern = torch.sparse_csr_tensor(
                pairs.item_starts, pairs.user, zeros, shape, check_invariants=False
            )
        return torch.sparse.sampled_addmm(pattern, item_vectors, user_vectors.T).values()

    @staticmethod
    def backward(context: Any, slope: Tensor) -> tuple[Tensor, Tensor, None]:
        user_vectors, item_vectors = context.saved_tensors
        pairs = context.pairs
        by_user = slope.index_select(0, pairs.by_user)
        return (
            _weighted_sums(item_vectors, pairs.item_by_user, pairs.user_starts, by_user),
            _weighted_sums(user_vectors, pairs.user, pairs.item_starts, slope.contiguous()),
            None,
        )


def _weighted_sums(vectors: Tensor, codes: Tensor, starts: Tensor, weights: Tensor) -> Tensor:
    return embedding_bag(
        codes,
        vectors.detach(),
        starts,
        mode="sum",
        per_sample_weights=weights,
        include_last_offset=True,
    )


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
