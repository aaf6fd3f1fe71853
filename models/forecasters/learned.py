"""Decayed counts, corrected by networks that know the items, the cells and who is active."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from cellcache.datasets.trace import Trace
from cellcache.models.counting.counter import Counter
from cellcache.models.forecaster import Weights
from cellcache.models.learning.blend import Rivals, Trial, mixed
from cellcache.models.learning.learner import Learner
from cellcache.models.learning.scene import Scene
from cellcache.models.learning.signals import Signals
from cellcache.models.outlook import Outlook
from cellcache.models.rating.fitting import retrain
from cellcache.models.rating.model import RatingModel
from cellcache.models.settings import ModelSettings
from cellcache.progress import progress

NEEDS_TRAINING = True

_FIRST_TRUST = 0.9
_REVIEWED_SHARE = 0.1
_REVIEWED_CANDIDATES = 1_500_000
"""Slots times candidates: bounds the work of making examples from the past."""


class Learned(Counter):
    def __init__(self, past: Trace, settings: ModelSettings, weights: Weights) -> None:
        super().__init__(past, settings, weights)
        self._model = RatingModel.from_weights(weights)
        self._learner = Learner(weights)
        self._scale = float(weights.get("scale", 2 ** max(len(past), 1024).bit_length()))
        self._trust = weights.get("trust", np.full(2, _FIRST_TRUST))
        self._trial = Trial()
        self._signals: Signals | None = None
        self._last: tuple[Scene, Rivals] | None = None
        self._has_examples = False

    def _random(self, row: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, row])

    def observe(self, past: Trace) -> None:
        if self._last and len(past) > len(self.past):
            scene, rivals = self._last
            self._learner.study(scene, past, self._random(scene.row))
            self._trial.add(rivals, past)
            self._last = None
        super().observe(past)
        if self._signals:
            self._signals.observe(past)

    def tune(self, since: int) -> dict[str, float]:
        chosen = super().tune(since)
        if (verdict := self._trial.verdict()) is not None:
            self._trust = verdict
        return chosen | {"trust_in_shares": self._trust[0], "trust_in_loads": self._trust[1]}

    def learn(self, since: int) -> dict[str, float]:
        settings = self.settings
        if not self._has_examples:
            self._review(int(since * (1 - _REVIEWED_SHARE)))
        figures = self._learner.learn(self._scale / 2, self._random(len(self.past)))
        if "ratings" not in settings.forecast.without:
            self._model, errors = retrain(self._model, self.past, settings.rating, settings.seed)
            figures |= errors
        return figures

    def _review(self, since: int) -> None:
        """Go through the slots from `since` again, to make examples of them."""
        past = self.past
        # The first requests of a log have too little before them to be typical.
        bounds = past.slot_bounds
        bounds = bounds[np.searchsorted(bounds, max(since, len(past) // 20, 1)) :]
        rows = bounds[-max(_REVIEWED_CANDIDATES // self.candidates, 2) :].tolist()
        self._last = self._signals = None
        signals = Signals(past.head(rows[0]) if rows else past, self._scale)
        for row, end in progress(pairwise(rows), "learning from past slots", len(rows) - 1):
            scene = Scene(signals, self._model, self.settings.forecast)
            self._learner.study(scene, past.head(end), self._random(row))
            signals.observe(past.head(end))
        self._signals, self._has_examples = signals, True

    def weights(self) -> Weights:
        own = {"scale": np.array(self._scale), "trust": self._trust}
        return super().weights() | self._model.weights() | self._learner.weights() | own

    def predict(self) -> Outlook:
        if not len(self.past) or not self._learner.trained:
            return super().predict()
        self._signals = self._signals or Signals(self.past, self._scale)
        scene = Scene(self._signals, self._model, self.settings.forecast)
        learned = self._learner.predict(scene)

        counted_shares = self.shares(scene.pool)
        counted = self.spread(scene.pool, counted_shares)
        in_pool = counted_shares.sum(axis=1)
        counted_shares /= in_pool[:, None]
        counted_loads = np.stack([counted.requests.sum(axis=1), counted.unlisted], axis=1)
        rivals = Rivals(
            scene.row, scene.pool, (learned.shares, counted_shares), (learned.loads, counted_loads)
        )
        self._last = scene, rivals

        averages = self.volume.rates()
        usual = averages[-2:].mean(axis=0)
        loads = mixed(self._trust[1], *rivals.loads) * (usual > 0)[:, None]
        if self.past.slots.requests:
            loads *= usual.sum() / max(loads.sum(), 1e-30)
        steady = mixed(self._trust[0], learned.steady_shares, counted_shares)
        outlook = replace(
            counted,
            requests=mixed(self._trust[0], *rivals.shares) * loads[:, :1],
            unlisted=loads[:, 1],
            steady=steady * (usual * in_pool)[:, None],
            steady_unlisted=usual * np.maximum(1 - in_pool, 0),
        )
        return outlook.leading(self.candidates)


FORECASTER = Learned
