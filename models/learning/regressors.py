"""The four regressors of a learned forecaster, and what they forecast for a snapshot."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cellcache.arrays import Floats, pair_keys, split_keys, sums_by
from cellcache.demand import LocalDemand
from cellcache.models.features.named import stack
from cellcache.models.features.snapshot import Snapshot, user_features
from cellcache.models.forecaster import Weights, part_of, prefixed
from cellcache.models.learning.datasets import CountDataset, corrected
from cellcache.models.learning.mlp import MLP
from cellcache.models.learning.trees import Trees

_WIDTH_AND_OUTPUTS = {"load": (16, 2), "cell": (32, 2), "person": (32, 1), "habit": (32, 2)}
_LEAST_SHARE = 0.05
"""A user expected to make less of their cell's requests is forecast with its background users."""


class Regressor(Protocol):
    """Gives corrections to the logarithm of a count-based prior.

    New features go at the end of a list, and one that was stored earlier ignores them.
    """

    def predict(self, features: Floats) -> Floats:
        """From `[feature, case]` to `[output, case]`."""

    def fit(self, dataset: CountDataset) -> None:
        """Go on from the present weights."""

    def weights(self) -> Weights: ...


@dataclass(frozen=True)
class Prediction:
    """A forecast for a snapshot's pool."""

    shares: Floats
    """`[station, item]` in the next slot. Each row sums to 1."""
    steady_shares: Floats
    """The same in the long run."""
    loads: Floats
    """`[station, 2]`: requests for items of the pool, and for other known items."""


class Regressors:
    """Each is a network or boosted trees. One that has had no examples leaves its prior alone."""

    def __init__(self, weights: Weights, boosted: bool = False) -> None:
        """`boosted` says what those that `weights` lacks will be."""
        self._boosted = boosted
        self.by_name: dict[str, Regressor] = {}
        for name in _WIDTH_AND_OUTPUTS:
            if own := part_of(name, weights):
                self.by_name[name] = (Trees if "outputs" in own else MLP).from_weights(own)

    def weights(self) -> Weights:
        parts = (prefixed(name, each.weights()) for name, each in self.by_name.items())
        return {key: value for part in parts for key, value in part.items()}

    def learn(self, datasets: dict[str, CountDataset]) -> dict[str, float]:
        """Returns each one's loss afterwards."""
        losses = {}
        for name, dataset in datasets.items():
            if dataset:
                regressor = self.by_name[name] = self.by_name.get(name) or self._new(name, dataset)
                regressor.fit(dataset)
                losses[f"{name}_loss"] = dataset.error(regressor.predict)
                dataset.release()
        return losses

    def _new(self, name: str, dataset: CountDataset) -> Regressor:
        width, outputs = _WIDTH_AND_OUTPUTS[name]
        return (
            Trees(outputs) if self._boosted else MLP(dataset.features, width, outputs, dataset.seed)
        )

    def _outputs(self, name: str, features: Floats) -> Floats:
        if name in self.by_name:
            return self.by_name[name].predict(features)
        return np.zeros((_WIDTH_AND_OUTPUTS[name][1], features.shape[1]), np.float32)

    def predict(self, snapshot: Snapshot) -> Prediction:
        """Each cell's demand is that of its background users plus each of its active users'."""
        features, prior = snapshot.loads
        cases = corrected(prior, self._outputs("load", stack(features)))
        users, loads = cases[: len(snapshot.users)], cases[len(snapshot.users) :].copy()
        np.add.at(loads, snapshot.stations, users)

        background, steady = both = np.tile(snapshot.prior, (2, len(loads), 1))
        for station in np.flatnonzero(snapshot.state.local["long"].local_totals).tolist():
            scores = self._outputs("cell", stack(snapshot.cell(station)))
            both[:, station] = _softmax(scores, snapshot.prior)
        shares = background.copy()
        parts = (users[:, 0] / loads[snapshot.stations, 0]).astype(np.float32)
        for position in np.flatnonzero(parts >= _LEAST_SHARE).tolist():
            scores = self._outputs("person", stack(user_features(snapshot, position)))
            own, station = _softmax(scores, snapshot.prior)[0], snapshot.stations[position]
            shares[station] += parts[position] * (own - background[station])
        return Prediction(np.maximum(shares, 0), steady, loads)

    def predict_habits(self, snapshot: Snapshot) -> LocalDemand:
        """Each person's requests for their own candidates, summed by the cell that they are in."""
        if "habit" not in self.by_name or not (persons := snapshot.persons):
            return LocalDemand.none()
        rates = corrected(persons.prior[:, None], self._outputs("habit", persons.features))
        copies = pair_keys(persons.station, split_keys(persons.pairs)[1])
        keys, place = np.unique(copies, return_inverse=True)
        coming, steady = (sums_by(place, column) for column in rates.T)
        return LocalDemand(*split_keys(keys), coming, steady)


def _softmax(scores: Floats, prior: Floats) -> Floats:
    shares = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -40)) * prior
    return shares / shares.sum(axis=1, keepdims=True)
