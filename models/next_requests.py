"""The chance that a user soon asks for each item that tends to follow their latest request."""

from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.models.history import grown
from cellcache.models.learning.datasets import Dataset
from cellcache.models.learning.mlp import MLP
from cellcache.models.per_request import PerRequest
from cellcache.models.sequence import EVIDENCE, REACH_SECONDS, Followers, Sequences

Lead = Callable[[Ints, Ints], Floats]
"""From stations and items to the seconds that a fetch takes."""

_LEAST_CHANCE = 0.05
_EXAMPLE_ROWS = 60_000
_WIDTH = 16


class ChanceDataset(Dataset):
    """Examples hold features, the log odds by counting, and whether the item was asked for."""

    batch, weight_decay = 512, 0.1

    @staticmethod
    def loss(outputs: Tensor, *rest: Tensor) -> Tensor:
        prior, asked = rest
        return torch.nn.functional.binary_cross_entropy_with_logits(outputs[:, 0] + prior, asked)


class NextRequests(PerRequest):
    """Chances are those of a request after the `lead`, given that none comes sooner."""

    def __init__(self, past: Trace, lead: Lead, seed: int) -> None:
        self._lead, self._seed, self._sequences = lead, seed, Sequences(past)
        self._row, self._item = np.zeros((2, 0), np.int32)
        self._chance, self._count = np.zeros(0, np.float32), 0
        super().__init__(MLP(len(EVIDENCE) + 2, _WIDTH, 1, seed), past, len(past))

    def chances(self, past: Trace, first: int) -> tuple[Ints, Ints, Floats]:
        """The row, item and chance of each likely request after the rows from `first` on."""
        self.catch_up(past)
        bounds = np.array([first, len(past)], np.int32)
        wanted = slice(*np.searchsorted(self._row[: self._count], bounds))
        return self._row[wanted], self._item[wanted], self._chance[wanted]

    def _forecast(self, past: Trace, first: int) -> None:
        self._sequences.observe(past)
        followers = self._sequences.followers(np.arange(first, len(past)))
        features, prior = _described(followers, past)
        chance = (self._outputs(features)[:, 0] + torch.from_numpy(prior)).sigmoid().numpy()
        likely = chance >= _LEAST_CHANCE
        new = slice(self._count, self._count + int(likely.sum()))
        self._row, self._item = grown(self._row, new.stop), grown(self._item, new.stop)
        self._chance = grown(self._chance, new.stop)
        self._row[new], self._item[new] = followers.row[likely], followers.item[likely]
        self._chance[new], self._count = chance[likely], new.stop

    def _apart(self) -> Self:
        other = super()._apart()
        other._sequences = self._sequences.apart()
        return other

    def _examples(self, past: Trace) -> Dataset:
        # What follows the very latest requests is not known yet. A short log must make do.
        settled = int(np.searchsorted(past.time, past.time[-1:].sum() - REACH_SECONDS))
        end = max(settled, len(past) * 9 // 10)
        followers = self._sequences.followers(np.arange(max(end - _EXAMPLE_ROWS, 0), end))
        waits = self._sequences.waits(followers)
        timely = waits >= self._lead(past.station[followers.row], followers.item)
        arrays = *_described(followers, past), np.isfinite(waits).astype(np.float32)
        dataset = ChanceDataset(self._seed + len(past), _EXAMPLE_ROWS, len(waits) + 1)
        dataset.add(tuple(array[timely] for array in arrays), 1.0, followers.row[timely])
        return dataset


def _described(followers: Followers, past: Trace) -> tuple[Floats, Floats]:
    """`[entry, feature]`, and the log odds by counting."""
    share = np.clip(followers.evidence[:, 0], 0.01, 0.99)
    prior = np.log(share / (1 - share))
    size = np.log(past.catalog.size[followers.item], dtype=np.float32)
    return np.column_stack([np.log(followers.evidence + np.float32(0.05)), prior, size]), prior
