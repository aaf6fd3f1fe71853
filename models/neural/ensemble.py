"""Three networks for request rates and item choices, and their blend with decayed counts."""

from dataclasses import dataclass

import numpy as np

from cellcache.arrays import Floats, Ints, locate
from cellcache.datasets.trace import Trace
from cellcache.models.forecaster import Weights
from cellcache.models.neural.datasets import Dataset, expected_loads
from cellcache.models.neural.mlp import MLP
from cellcache.models.neural.snapshot import Snapshot, user_features
from cellcache.models.neural.state import stack

_WIDTH_AND_OUTPUTS = {"load": (16, 2), "cell": (32, 2), "person": (32, 1)}
_LEAST_SHARE = 0.05
"""A user expected to make less of their cell's requests is forecast with its background users."""

_BLEND_WEIGHTS = np.array([0, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 1])


@dataclass(frozen=True)
class Prediction:
    """A forecast for a snapshot's pool."""

    shares: Floats
    """`[station, item]` in the next slot. Each row sums to 1."""
    steady_shares: Floats
    """The same in the long run."""
    loads: Floats
    """`[station, 2]`: requests for items of the pool, and for other known items."""


class Networks:
    def __init__(self, weights: Weights) -> None:
        self._by_name = {name: _restored(name, weights) for name in _WIDTH_AND_OUTPUTS}

    @property
    def trained(self) -> bool:
        return self._by_name["load"].trained

    def weights(self) -> Weights:
        return {
            f"{name}.{key}": value
            for name, network in self._by_name.items()
            for key, value in network.weights.items()
        }

    def learn(self, datasets: dict[str, Dataset], half_life: float) -> dict[str, float]:
        return {
            f"{name}_loss": datasets[name].fit(network, half_life)
            for name, network in self._by_name.items()
            if datasets[name]
        }

    def predict(self, snapshot: Snapshot) -> Prediction:
        """Each cell's demand is that of its background users plus each of its active users'."""
        features, prior = snapshot.loads
        cases = expected_loads(self._by_name["load"], stack(features), prior)
        users, loads = cases[: len(snapshot.users)], cases[len(snapshot.users) :].copy()
        np.add.at(loads, snapshot.stations, users)

        background, steady = both = np.tile(snapshot.prior, (2, len(loads), 1))
        for station in np.flatnonzero(snapshot.state.local["long"].local_totals).tolist():
            both[:, station] = _softmax(
                self._by_name["cell"](stack(snapshot.cell(station))), snapshot.prior
            )
        shares = background.copy()
        parts = (users[:, 0] / loads[snapshot.stations, 0]).astype(np.float32)
        for position in np.flatnonzero(parts >= _LEAST_SHARE).tolist():
            own = _softmax(
                self._by_name["person"](stack(user_features(snapshot, position))), snapshot.prior
            )[0]
            station = snapshot.stations[position]
            shares[station] += parts[position] * (own - background[station])
        return Prediction(np.maximum(shares, 0), steady, loads)


def _restored(name: str, weights: Weights) -> MLP:
    own = {k.removeprefix(f"{name}."): v for k, v in weights.items() if k.startswith(f"{name}.")}
    return MLP(own) if own else MLP.untrained(*_WIDTH_AND_OUTPUTS[name])


def _softmax(scores: Floats, prior: Floats) -> Floats:
    shares = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -40)) * prior
    return shares / shares.sum(axis=1, keepdims=True)


def _mixed(weight: float | Floats, learned: Floats, counted: Floats) -> Floats:
    return weight * learned + (1 - weight) * counted


@dataclass(frozen=True)
class Ensemble:
    """Two forecasts for one pool of items."""

    pool: Ints
    learned: Prediction
    counted: Prediction

    def blended(self, in_shares: float, in_loads: float) -> Prediction:
        """The blend that gives the networks these weights, and the counts the rest."""
        learned, counted = self.learned, self.counted
        return Prediction(
            _mixed(in_shares, learned.shares, counted.shares),
            _mixed(in_shares, learned.steady_shares, counted.steady_shares),
            _mixed(in_loads, learned.loads, counted.loads),
        )


class BlendSelector:
    """The likelihood of the requests under each blend weight, for shares and loads apart."""

    def __init__(self) -> None:
        self._likelihood = np.zeros((2, len(_BLEND_WEIGHTS)))

    def add(self, ensemble: Ensemble, later: Trace, first: int) -> None:
        """Judge by the slot that starts at row `first` and ends `later`."""
        both = (ensemble.learned, ensemble.counted)
        item, station = later.item[first:], later.station[first:]
        place = locate(ensemble.pool, item)
        listed = place >= 0
        asked = (member.shares[station[listed], place[listed]] for member in both)
        self._likelihood[0] += np.log(_mixed(_BLEND_WEIGHTS[:, None], *asked) + 1e-12).sum(axis=1)
        known = item < later.catalog.known_before(first)
        observed = np.bincount(
            (2 * station + ~listed)[known], minlength=ensemble.learned.loads.size
        )
        loads = _mixed(_BLEND_WEIGHTS[:, None], *(member.loads.ravel() for member in both))
        self._likelihood[1] += np.log(loads + 1e-12) @ observed - loads.sum(axis=1)

    def best_weights(self) -> Floats | None:
        """The networks' best weights in the shares and in the loads, once there is evidence."""
        return _BLEND_WEIGHTS[self._likelihood.argmax(axis=1)] if self._likelihood.any() else None
