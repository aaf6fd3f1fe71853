"""The networks' training sets and losses. A snapshot and the requests after it give examples."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cellcache.arrays import Bools, Floats, Ints, locate
from cellcache.datasets.trace import Trace
from cellcache.models.neural import cooccurrence
from cellcache.models.neural.mlp import MLP
from cellcache.models.neural.snapshot import Snapshot, user_features
from cellcache.models.neural.state import Features, stack

POSITIVES, NEGATIVES = 8, 24
"""A choice example sets this many requested items against this many drawn at random."""
_LOAD_LIMIT = 8.0
"""A load is within this many powers of e of its prior."""
_KEPT = 20_000
_SAMPLE = 2000
_FIRST_STEPS, _LATER_STEPS = 200, 50
_FIRST_RATE, _LATER_RATE = 0.015, 0.004
_MOST_PASSES, _FEWEST_STEPS = 8, 50

_NEXT_SLOT, _LONG_RUN = np.eye(2, dtype=np.float32)
_ONLY_OUTPUT = np.ones(1, np.float32)
_MOST_PER_CASE, _MOST_PER_SNAPSHOT = 12, 200
_HORIZON, _LONG_RUN_STRIDE = 1 / 16, 1 / 256
"""As multiples of the scale: how far the long run reaches, and how often it makes examples."""


class Dataset(ABC):
    """The latest examples. Each has arrays, of which the first is features, and a weight."""

    _batch: int

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._examples: deque[tuple[NDArray[Any], ...]] = deque(maxlen=_KEPT)
        self._weights: deque[tuple[float, int]] = deque(maxlen=_KEPT)

    @staticmethod
    @abstractmethod
    def _loss(outputs: Tensor, *rest: Tensor) -> Tensor:
        """From the network's outputs and the examples' other arrays."""

    def add(self, arrays: tuple[NDArray[Any], ...], weight: float, row: int) -> None:
        self._examples.append(arrays)
        self._weights.append((weight, row))

    def __len__(self) -> int:
        return len(self._examples)

    def fit(self, network: MLP, half_life: float) -> float:
        """Train on examples drawn by weight, which halves with each `half_life` rows of age."""
        random = np.random.default_rng([self.seed, self._weights[-1][1]])
        batches = self._batches(np.cumsum(self._chances(half_life)), random)
        steps, rate = _LATER_STEPS, _LATER_RATE
        if not network.trained:
            steps, rate = _FIRST_STEPS, _FIRST_RATE
            sample = np.concatenate([next(batches)[0] for _ in range(_SAMPLE // self._batch + 1)])
            network.initialise(sample.reshape(-1, sample.shape[-1]), random)
        # Few examples bear few steps, but a plain pattern in a short log must still be found.
        fewest = min(len(self) // 3 + 1, _FEWEST_STEPS)
        steps = min(steps, max(len(self) * _MOST_PASSES // self._batch, fewest))
        return network.fit(batches, self._loss, steps, rate)

    def _chances(self, half_life: float) -> Floats:
        weights, rows = np.array(self._weights, float).T
        weights *= np.exp2((rows - rows.max()) / half_life)
        return weights / weights.sum()

    def _batches(self, cumulative: Floats, random: np.random.Generator) -> Iterator[list[Floats]]:
        examples = list(self._examples)
        while True:
            drawn = np.searchsorted(
                cumulative, random.random(self._batch) * cumulative[-1]
            ).tolist()
            yield [np.array(column) for column in zip(*(examples[k] for k in drawn), strict=True)]


class ChoiceDataset(Dataset):
    """Examples hold the features of positive and negative items, offsets, and which output."""

    _batch = 96

    @staticmethod
    def _loss(outputs: Tensor, *rest: Tensor) -> Tensor:
        """A sampled softmax. The offset is the log of the prior over the proposal."""
        offset, output = rest
        scores = (outputs * output[:, None]).sum(2) + offset
        negatives = scores[:, POSITIVES:].logsumexp(1, keepdim=True)
        return torch.nn.functional.softplus(negatives - scores[:, :POSITIVES]).mean()


class LoadDataset(Dataset):
    """Examples hold features, a prior for the requests per slot, and the requests that came."""

    _batch = 256

    @staticmethod
    def _loss(outputs: Tensor, *rest: Tensor) -> Tensor:
        """The Poisson deviance, per request of the prior."""
        prior, requests = rest
        expected = prior * (_LOAD_LIMIT * torch.tanh(outputs / _LOAD_LIMIT)).exp()
        deviance = torch.xlogy(requests, requests / expected + 1e-30) - requests + expected
        return 2 * deviance.sum() / prior.sum()

    def fit(self, network: MLP, half_life: float) -> float:
        """Ends by matching the totals, which a few noisy steps leave off by a tenth or more."""
        loss = super().fit(network, half_life)
        features, prior, requests = (np.array(c) for c in zip(*self._examples, strict=True))
        chances, floor = self._chances(half_life), 1 / len(self)
        expected = chances @ expected_loads(network, features.T, prior)
        network.shift(np.log((chances @ requests + floor) / (expected + floor)))
        return loss


def expected_loads(network: MLP, features: Floats, prior: Floats) -> Floats:
    return prior * np.exp(_LOAD_LIMIT * np.tanh(network(features).T / _LOAD_LIMIT))


@dataclass(frozen=True)
class _Choice:
    """A pool as one chooser sees it, and the network output that forecasts the choice."""

    row: int
    features: Features
    prior: Floats
    proposal: Floats
    output: Floats

    def record(self, dataset: Dataset, asked: Ints, count: int, weight: float) -> None:
        """Add `count` examples: some of the `asked` positions, then negatives drawn by proposal."""
        random = np.random.default_rng([dataset.seed, self.row, len(asked)])
        cumulative = np.cumsum(self.proposal, dtype=float)
        # One negative from each equal slice of the proposal: less noise than independent draws.
        points = (np.arange(NEGATIVES) + random.random((count, NEGATIVES))) * (
            cumulative[-1] / NEGATIVES
        )
        negatives = np.minimum(np.searchsorted(cumulative, points), len(cumulative) - 1)
        drawn = np.hstack([np.resize(random.permutation(asked), (count, POSITIVES)), negatives])
        features = stack(self.features).T[drawn].astype(np.float16)
        offset = np.log(self.prior[drawn] / self.proposal[drawn], dtype=np.float32)
        for k in range(count):
            dataset.add((features[k], offset[k], self.output), weight / count, self.row)


class _Waiting(NamedTuple):
    since: int
    station: int
    pool: Ints
    choice: _Choice


class ExampleCollector:
    def __init__(self, seed: int) -> None:
        self.datasets: dict[str, Dataset] = {
            "load": LoadDataset(seed),
            "cell": ChoiceDataset(seed),
            "person": ChoiceDataset(seed),
        }
        self._waiting: deque[_Waiting] = deque()
        self._last_waiting = -np.inf

    def gather(self, snapshot: Snapshot, later: Trace) -> None:
        """Call it before the snapshot's state take in the rows that `later` adds."""
        rows = slice(snapshot.row, len(later))
        known = later.item[rows] < later.catalog.known_before(snapshot.row)
        user, item, station = (c[rows][known] for c in (later.user, later.item, later.station))
        place, position = locate(snapshot.pool, item), locate(snapshot.users, user)
        case = np.where(position >= 0, position, len(snapshot.users) + station)
        slots = 1 + int(np.count_nonzero(np.diff(later.slot[rows])))
        self._gather_loads(snapshot, case, place >= 0, slots)
        broad = snapshot.prior**0.75
        broad /= broad.sum()
        self._gather_choices(snapshot, case[place >= 0], place[place >= 0], broad)
        self._gather_long_run(snapshot, later, broad)

    def _gather_loads(self, snapshot: Snapshot, case: Ints, listed: Bools, slots: int) -> None:
        by_name, prior = snapshot.loads
        features = stack(by_name)
        requests = np.bincount(2 * case + ~listed, minlength=prior.size).reshape(-1, 2) / slots
        for k in np.flatnonzero(prior[:, 0] > 1e-5):
            self.datasets["load"].add((features[:, k], prior[k], requests[k]), slots, snapshot.row)

    def _gather_choices(self, snapshot: Snapshot, case: Ints, place: Ints, broad: Floats) -> None:
        users = len(snapshot.users)
        per_example = max(POSITIVES, len(case) / _MOST_PER_SNAPSHOT)
        for k in np.flatnonzero(np.bincount(case)).tolist():
            asked = place[case == k]
            count = min(int(np.ceil(len(asked) / per_example)), _MOST_PER_CASE)
            if k < users:
                near = snapshot.evidence(k)[cooccurrence.NEAR]
                proposal = broad + near * (0.5 / max(near.sum(), 1e-9))
                features = user_features(snapshot, k)
                choice = _Choice(snapshot.row, features, snapshot.prior, proposal, _ONLY_OUTPUT)
                # One user's requests are far from independent, so a long session counts less.
                choice.record(self.datasets["person"], asked, count, len(asked) ** 0.5)
            else:
                choice = _Choice(
                    snapshot.row, snapshot.cell(k - users), snapshot.prior, broad, _NEXT_SLOT
                )
                choice.record(self.datasets["cell"], asked, count, len(asked))

    def _gather_long_run(self, snapshot: Snapshot, later: Trace, broad: Floats) -> None:
        """Some snapshots wait for what one cell asks for in the slots after the next."""
        stride, horizon = snapshot.state.scale * np.array([_LONG_RUN_STRIDE, _HORIZON])
        if snapshot.row - self._last_waiting >= stride:
            station = int(later.station[(snapshot.row + len(later)) // 2])
            choice = _Choice(snapshot.row, snapshot.cell(station), snapshot.prior, broad, _LONG_RUN)
            self._waiting.append(_Waiting(len(later), station, snapshot.pool, choice))
            self._last_waiting = snapshot.row
        self._judge_waiting(later, horizon, stride)

    def close(self, past: Trace, scale: float) -> None:
        """Judge the waiting snapshots early, so that even a short review trains the long run."""
        self._judge_waiting(past, scale * _HORIZON / 4, scale * _LONG_RUN_STRIDE)

    def _judge_waiting(self, later: Trace, horizon: float, stride: float) -> None:
        while self._waiting and self._waiting[0].since + horizon <= len(later):
            since, station, pool, choice = self._waiting.popleft()
            asked = locate(pool, later.item[since:][later.station[since:] == station])
            if (asked >= 0).any():
                weight = max(since - choice.row, stride) / 2
                count = min(int(weight / POSITIVES) + 1, 4 * _MOST_PER_CASE)
                choice.record(self.datasets["cell"], asked[asked >= 0], count, weight)
