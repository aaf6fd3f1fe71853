"""Three networks: how much each person and cell will ask for, and what each will choose."""

from dataclasses import dataclass

import numpy as np

from cellcache.arrays import Floats
from cellcache.models.forecaster import Weights
from cellcache.models.learning.lessons import Lessons, expected_loads
from cellcache.models.learning.perceptron import Perceptron
from cellcache.models.learning.person import person_features
from cellcache.models.learning.scene import Scene

_WIDTH_AND_OUTPUTS = {"load": (16, 2), "cell": (32, 2), "person": (32, 1)}
_LEAST_SHARE = 0.05
"""A person expected to make less of their cell's requests is forecast as one of the crowd."""


@dataclass(frozen=True)
class Mixture:
    """A forecast for a scene's pool."""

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

    def learn(self, lessons: dict[str, Lessons], half_life: float) -> dict[str, float]:
        return {
            f"{name}_loss": lessons[name].teach(network, half_life)
            for name, network in self._by_name.items()
            if lessons[name]
        }

    def predict(self, scene: Scene) -> Mixture:
        """Each cell's demand is that of its crowd plus that of each of its active people."""
        cases = expected_loads(self._by_name["load"], *scene.loads)
        people, loads = cases[: len(scene.people)], cases[len(scene.people) :].copy()
        np.add.at(loads, scene.stations, people)

        crowd, steady = both = np.tile(scene.guess, (2, len(loads), 1))
        for station in np.flatnonzero(scene.signals.local[-1].local_totals).tolist():
            both[:, station] = _softmax(self._by_name["cell"](scene.cell(station)), scene.guess)
        shares = crowd.copy()
        parts = (people[:, 0] / loads[scene.stations, 0]).astype(np.float32)
        for person in np.flatnonzero(parts >= _LEAST_SHARE).tolist():
            own = _softmax(self._by_name["person"](person_features(scene, person)), scene.guess)[0]
            station = scene.stations[person]
            shares[station] += parts[person] * (own - crowd[station])
        return Mixture(np.maximum(shares, 0), steady, loads)


def _restored(name: str, weights: Weights) -> Perceptron:
    own = {k.removeprefix(f"{name}."): v for k, v in weights.items() if k.startswith(f"{name}.")}
    return Perceptron(own) if own else Perceptron.untrained(*_WIDTH_AND_OUTPUTS[name])


def _softmax(scores: Floats, guess: Floats) -> Floats:
    shares = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -40)) * guess
    return shares / shares.sum(axis=1, keepdims=True)
