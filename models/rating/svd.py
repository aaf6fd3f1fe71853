"""The influence SVD, equations (5) and (6). Autograd gives the gradients of (7) and (8)."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, softplus

from cellcache.arrays import Ints, stable_order
from cellcache.models.settings import RatingSettings
from cellcache.models.tensors import device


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


class InfluenceSVD(nn.Module):
    """Predicts ratings, less their mean mu, in standard deviations."""

    def __init__(self, users: int, items: int, settings: RatingSettings) -> None:
        super().__init__()
        self.settings = settings
        self.user_factors = nn.Parameter(torch.zeros(users, settings.factors))
        self.user_bias = nn.Parameter(torch.zeros(users))
        self.user_influence = nn.Parameter(torch.zeros(users, settings.factors))
        self.item_factors = nn.Parameter(torch.zeros(items, settings.factors))
        self.item_bias = nn.Parameter(torch.zeros(items))

    def forward(self, pairs: Pairs, influence: Tensor | None = None) -> Tensor:
        """Equation (5) for each pair. Unless it is given, `influence` is that of these pairs."""
        influence = self.influence(pairs) if influence is None else influence
        taste = pairs.dots(self.user_factors, self.item_factors)
        offset = (self.item_bias + influence).index_select(0, pairs.item)
        return taste + offset + self.user_bias.index_select(0, pairs.user)

    def influence(self, rated: Pairs) -> Tensor:
        """The last term of (5) for each item, from the users who have `rated` it."""
        nothing, weight = torch.zeros_like(self.item_bias), self.settings.influence_weight
        if self.settings.influence == "none":
            return nothing
        pull = rated.dots(self.user_influence, self.item_factors)
        if self.settings.influence == "normalised":
            # A sum scaled as in SVD++: more raters change it without driving it to a limit.
            raters = rated.item_starts.diff()
            return weight * nothing.index_add(0, rated.item, pull) * raters.rsqrt()
        # The product of (1 - sigmoid) underflows; the exponential of a sum does not.
        return -weight * torch.expm1(-nothing.index_add(0, rated.item, softplus(pull)))

    def penalty(self, on_vectors: float) -> Tensor:
        """The second half of (6). Biases have the penalty of the settings."""
        weight = {2: on_vectors, 1: self.settings.bias_penalty}
        return torch.stack([weight[p.ndim] * p.square().sum() for p in self.parameters()]).sum() / 2
