"""Dot products of the rated pairs alone, without copying a vector for each rating."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from cellcache.arrays import Ints
from cellcache.models.history import stable_order
from cellcache.models.optimiser import device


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
