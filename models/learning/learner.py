"""Three networks: how much each person and cell will ask for, and what each will choose."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.models.forecaster import Weights
from cellcache.models.learning import cooccurrence, lessons
from cellcache.models.learning.lessons import Lessons
from cellcache.models.learning.network import Network
from cellcache.models.learning.scene import Scene
from cellcache.models.outlook import locate

_SHAPES = {"load": (16, 2), "cell": (32, 2), "person": (32, 1)}
_NEXT_SLOT, _LONG_RUN = np.eye(2, dtype=np.float32)
_ONLY = np.ones(1, np.float32)
_LISTED_OR_NOT = np.array([0.85, 0.15])
_MOST_EXAMPLES = 12
_EXAMPLES_PER_SLOT = 200
_LEAST_SHARE = 0.05
"""A person expected to make less of their cell's requests is forecast as one of the crowd."""
_HORIZON, _LONG_RUN_STRIDE = 1 / 16, 1 / 256
"""As multiples of the scale: how far the long run reaches, and how often it makes examples."""


@dataclass(frozen=True)
class Mixture:
    """The networks' forecast for a scene's pool. Each row of shares sums to 1."""

    shares: Floats
    steady_shares: Floats
    loads: Floats
    """`[station, in the pool or not]`."""


class Learner:
    def __init__(self, weights: Weights) -> None:
        self._networks = {name: _restored(name, weights) for name in _SHAPES}
        self._lessons = {
            "load": Lessons(lessons.load_loss, batch=256),
            "cell": Lessons(lessons.choice_loss, batch=96),
            "person": Lessons(lessons.choice_loss, batch=96),
        }
        self._waiting: deque[tuple[int, Ints, Floats, Floats]] = deque()
        self._last_waiting = -np.inf

    @property
    def trained(self) -> bool:
        return self._networks["load"].trained

    def weights(self) -> Weights:
        return {
            f"{name}.{key}": value
            for name, network in self._networks.items()
            for key, value in network.weights.items()
        }

    def predict(self, scene: Scene) -> Mixture:
        features, guess = scene.loads
        limit = lessons.LOAD_LIMIT
        factor = np.exp(limit * np.tanh(self._networks["load"](features).T / limit))
        cases = factor * np.outer(guess, _LISTED_OR_NOT)
        people, loads = cases[: len(scene.people)], cases[len(scene.people) :].copy()
        np.add.at(loads, scene.stations, people)

        shares = np.zeros((2, len(loads), len(scene.pool)), np.float32)
        shares[:] = scene.guess
        for station in np.flatnonzero(scene.signals.local[-1].local_totals):
            shares[:, station] = _softmax(self._networks["cell"](scene.cell(station)), scene.guess)
        crowd = shares[0].copy()
        parts = people[:, 0] / loads[scene.stations, 0]
        for person in np.flatnonzero(parts >= _LEAST_SHARE).tolist():
            own = _softmax(self._networks["person"](scene.person(person)), scene.guess)[0]
            station = scene.stations[person]
            shares[0, station] += np.float32(parts[person]) * (own - crowd[station])
        return Mixture(np.maximum(shares[0], 0), shares[1], loads)

    def study(self, scene: Scene, later: Trace, random: np.random.Generator) -> None:
        """Make examples of the rows that followed `scene`, before the signals take them in."""
        rows = slice(scene.row, len(later))
        known = later.item[rows] < later.catalog.known_before(scene.row)
        user, item, station = (c[rows][known] for c in (later.user, later.item, later.station))
        place, person = locate(scene.pool, item), locate(scene.people, user)
        people = len(scene.people)
        case = np.where(person >= 0, person, people + station)
        features, guess = scene.loads
        requests = np.bincount(2 * case + (place < 0), minlength=2 * len(guess)).reshape(-1, 2)
        arrays = features.T.copy(), np.outer(guess, _LISTED_OR_NOT), requests.astype(float)
        for k in np.flatnonzero(guess > 1e-5):
            self._lessons["load"].add(tuple(array[k] for array in arrays), 1.0, scene.row)

        per_example = max(lessons.ASKED, len(item) / _EXAMPLES_PER_SLOT)
        broad = scene.guess**0.75
        broad /= broad.sum()
        for k in np.flatnonzero(requests[:, 0]).tolist():
            asked = place[(case == k) & (place >= 0)]
            examples = min(int(np.ceil(len(asked) / per_example)), _MOST_EXAMPLES)
            if k < people:
                near = scene.evidence(k)[cooccurrence.NEAR]
                proposal = broad + near * (0.5 / max(near.sum(), 1e-9))
                choices = _Choices(scene.person(k), scene.guess, proposal, _ONLY)
            else:
                choices = _Choices(scene.cell(k - people), scene.guess, broad, _NEXT_SLOT)
            name = "person" if k < people else "cell"
            choices.teach(self._lessons[name], asked, examples, len(asked), scene.row, random)
        self._study_long_run(scene, later, broad, random)

    def _study_long_run(
        self, scene: Scene, later: Trace, proposal: Floats, random: np.random.Generator
    ) -> None:
        scale = scene.signals.scale
        if scene.row - self._last_waiting >= scale * _LONG_RUN_STRIDE:
            station = int(later.station[random.integers(scene.row, len(later))])
            choices = _Choices(scene.cell(station), scene.guess, proposal, _LONG_RUN)
            self._waiting.append((scene.row, len(later), station, scene.pool, choices))
            self._last_waiting = scene.row
        while self._waiting and self._waiting[0][1] + scale * _HORIZON <= len(later):
            row, end, station, pool, choices = self._waiting.popleft()
            asked = locate(pool, later.item[end:][later.station[end:] == station])
            weight = max(end - row, scale * _LONG_RUN_STRIDE) / 2
            if (asked >= 0).any():
                examples = min(int(weight / lessons.ASKED) + 1, 4 * _MOST_EXAMPLES)
                choices.teach(
                    self._lessons["cell"], asked[asked >= 0], examples, weight, row, random
                )

    def learn(self, half_life: float, random: np.random.Generator) -> dict[str, float]:
        losses = {
            f"{name}_loss": self._lessons[name].teach(network, half_life, random)
            for name, network in self._networks.items()
        }
        return {name: loss for name, loss in losses.items() if loss is not None}


@dataclass(frozen=True)
class _Choices:
    features: Floats
    guess: Floats
    proposal: Floats
    head: Floats

    def teach(self, to, asked, examples, weight, row, random) -> None:
        drawn = lessons.draw_choices(asked, self.proposal, examples, random)
        features = self.features.T[drawn].astype(np.float16)
        offset = np.log(self.guess[drawn] / self.proposal[drawn], dtype=np.float32)
        for k in range(examples):
            to.add((features[k], offset[k], self.head), weight / examples, row)


def _restored(name: str, weights: Weights) -> Network:
    own = {k.removeprefix(f"{name}."): v for k, v in weights.items() if k.startswith(f"{name}.")}
    return Network(own) if own else Network.untrained(*_SHAPES[name])


def _softmax(scores: Floats, guess: Floats) -> Floats:
    shares = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -40)) * guess
    return shares / shares.sum(axis=1, keepdims=True)
