"""How soon each item is asked for again, forecast anew at each request for it.

A network gives the hazard of the next request as a sum of exponentials that fade at fixed rates:
one sum for the requester's own cell, and one for all the others.
"""

from typing import Any, Self

import numpy as np
from torch import Tensor

from cellcache.arrays import Floats, Ints, union
from cellcache.columns import partitions, release_pages
from cellcache.compiled import kernel
from cellcache.datasets.trace import Trace
from cellcache.models.features.named import stack
from cellcache.models.features.requests import RequestFeatures
from cellcache.models.history import grown
from cellcache.models.learning.datasets import Dataset
from cellcache.models.learning.mlp import MLP
from cellcache.models.per_request import ROWS_AT_ONCE, PerRequest

_LIFETIMES = 2.0 ** np.array([-11, -8, -5, -2])
"""Of the exponentials, as multiples of the scale, which is about the length of the first past."""
_LOWEST, _HIGHEST = -12.0, 8.0
_WIDTH = 32
_EXAMPLES = 300_000
_SIZE_POWER = 0.25
"""Large items weigh more in training, as it is they that decide what fits."""


def _amplitudes(outputs: Tensor) -> Tensor:
    """`[request, own cell or others, exponential]`, in requests per scale."""
    return outputs.clamp(_LOWEST, _HIGHEST).exp().unflatten(1, (2, -1)) * 10


class HazardDataset(Dataset):
    """Examples hold features and, for the own cell and the others, a wait and whether it ended."""

    batch, steps, weight_decay = 512, 400, 0.1

    @staticmethod
    def loss(outputs: Tensor, *rest: Tensor) -> Tensor:
        """The negative log likelihood of waits that may be censored."""
        wait, ended = rest
        amplitudes, lifetimes = _amplitudes(outputs), outputs.new_tensor(_LIFETIMES)
        faded = -wait[..., None] / lifetimes
        exposure = -(amplitudes * lifetimes * faded.expm1()).sum(2)
        return (exposure - ended * (amplitudes.log() + faded).logsumexp(2)).sum(1).mean()


class Reuse(PerRequest):
    def __init__(self, past: Trace, seed: int) -> None:
        self._seed, self._scale = seed, float(2 ** len(past).bit_length())
        self.lifetimes: Floats = _LIFETIMES * self._scale
        """In requests."""
        # The first requests of a log have too little before them to learn from, or to forecast.
        self._typical_from = self._kept_until = len(past) // 8
        self._stride = len(past) // _EXAMPLES + 1
        self._kept: list[tuple[Ints, Floats]] = []
        self._features = RequestFeatures(past, self._scale)
        for first in range(0, len(past), ROWS_AT_ONCE):
            features = self._next_features(past.head(first + ROWS_AT_ONCE))
        super().__init__(MLP(features.shape[1], _WIDTH, 2 * len(_LIFETIMES), seed), past, 0)
        self._features = RequestFeatures(past, self._scale)
        self._logarithms = np.zeros((0, 2, len(_LIFETIMES)), np.float16)

    def hazards(self, past: Trace, rows: slice) -> Floats:
        """`[row, own cell or others, exponential]`, per request, for some `rows` of `past`."""
        self.catch_up(past)
        return np.exp(self._logarithms[rows].astype(np.float32)) / self._scale

    def _forecast(self, past: Trace, first: int) -> None:
        amplitudes = _amplitudes(self._outputs(self._next_features(past)))
        self._logarithms = grown(self._logarithms, len(past))
        self._logarithms[first : len(past)] = amplitudes.log().numpy()
        self._logarithms[first : self._typical_from] = _LOWEST

    def _next_features(self, past: Trace) -> Floats:
        """`[row, feature]` of the rows that `past` adds. Some are kept as examples."""
        release_pages()
        rows = np.arange(self._features.rows, len(past))
        features = stack(self._features.observe(past)).T
        kept = (rows % self._stride == 0) & (rows >= self._kept_until)
        if kept.any() or not self._kept:
            self._kept.append((rows[kept], features[kept].astype(np.float16)))
        self._kept_until = max(self._kept_until, len(past))
        return features

    def _latest_kept(self) -> tuple[Any, Any]:
        rows, features = (
            np.concatenate(c)[-2 * _EXAMPLES :] for c in zip(*self._kept, strict=True)
        )
        self._kept = [(rows, features)]
        return rows, features

    def _apart(self) -> Self:
        other = super()._apart()
        other._kept = [self._latest_kept()]
        return other

    def _examples(self, past: Trace) -> Dataset:
        rows, features = self._latest_kept()
        following = _following(past, rows)
        ended: Any = following < len(past)
        ended[:, 1] &= following[:, 1] != following[:, 0]
        wait = ((following - rows[:, None]) / self._scale).astype(np.float32)
        dataset = HazardDataset(self._seed + len(past), self._scale / 4, len(rows))
        dataset.add(
            (features, wait, ended), past.catalog.size[past.item[rows]] ** _SIZE_POWER, rows
        )
        return dataset


def _following(past: Trace, rows: Ints) -> Ints:
    """`[row, 2]`: the next request for its item in its cell, and anywhere; else the log's end."""
    following, items = np.empty((len(rows), 2), np.int64), union(past.item[rows])
    place = np.full(len(past.catalog), len(items), np.int32)
    place[items] = np.arange(len(items))
    next_rows = np.full((len(items) + 1, len(past.stations) + 1), len(past), np.int32)
    for part in reversed(list(partitions(int(rows.min(initial=len(past))), len(past)))):
        own = slice(*np.searchsorted(rows, [part.start, part.stop]))
        requests = place[past.item[part]], past.station[part].astype(np.int32)
        _look_back(*requests, part.start, next_rows, rows[own], following[own])
        release_pages()
    return following


@kernel(nogil=True)
def _look_back(
    item: Ints, station: Ints, first_row: int, next_rows: Ints, rows: Ints, following: Ints
) -> None:
    """`next_rows` is `[item, station]`, with a last column for any station."""
    wanted = len(rows) - 1
    for at in range(len(item) - 1, -1, -1):
        later = next_rows[item[at]]
        if wanted >= 0 and rows[wanted] == first_row + at:
            following[wanted, 0], following[wanted, 1] = later[station[at]], later[-1]
            wanted -= 1
        later[station[at]] = later[-1] = first_row + at
