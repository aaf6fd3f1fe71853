"""Decayed counts, corrected by networks that know the items, the cells and who is active."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cellcache.arrays import Floats
from cellcache.datasets.trace import Trace
from cellcache.models.counting.counter import Counter
from cellcache.models.forecaster import Weights
from cellcache.models.learning.blend import Rivals, Trial
from cellcache.models.learning.examples import Examples
from cellcache.models.learning.networks import Mixture, Networks
from cellcache.models.learning.scene import Scene
from cellcache.models.learning.signals import Signals
from cellcache.models.outlook import Outlook
from cellcache.models.rating.fitting import retrain
from cellcache.models.rating.model import RatingModel
from cellcache.models.settings import ModelSettings
from cellcache.progress import progress

NEEDS_TRAINING = True

_FIRST_TRUST = 0.9
_REVIEWED_SHARE = 0.05
"""A warm start also goes over this share of the rows that it had learned from."""
_FEWEST_REVIEWED_SLOTS = 4
_REVIEWED_CANDIDATES = 1_000_000
"""Scenes times candidates: bounds the work of making examples from the past."""


class _Standing(NamedTuple):
    scene: Scene
    rivals: Rivals
    outlook: Outlook


class Learned(Counter):
    """Each forecast stands until enough requests have come, which then make it an example."""

    def __init__(self, past: Trace, settings: ModelSettings, weights: Weights) -> None:
        super().__init__(past, settings, weights)
        self._model = RatingModel.from_weights(weights)
        self._networks = Networks(weights)
        self._scale = float(weights.get("scale", 2 ** max(len(past), 1024).bit_length()))
        self._trust = weights.get("trust", np.full(2, _FIRST_TRUST))
        self._stride = settings.forecast.stride
        self._trial = Trial()
        self._examples: Examples | None = None
        self._signals: Signals | None = None
        self._standing: _Standing | None = None

    def observe(self, past: Trace) -> None:
        first = len(self.past)
        super().observe(past)
        if self._standing and len(past) > first:
            self._trial.add(self._standing.rivals, past, first)
            if len(past) - self._standing.scene.row >= self._stride:
                self._retire()

    def _retire(self) -> None:
        if self._standing and self._examples and len(self.past) > self._standing.scene.row:
            self._examples.gather(self._standing.scene, self.past)
        self._standing = None

    def tune(self, since: int) -> dict[str, float]:
        self._retire()
        if (verdict := self._trial.verdict()) is not None:
            self._trust = verdict
        trust = dict(zip(("trust_in_shares", "trust_in_loads"), self._trust.tolist(), strict=True))
        return super().tune(since) | trust

    def learn(self, since: int) -> dict[str, float]:
        self._retire()
        self._examples = self._examples or self._review(int(since * (1 - _REVIEWED_SHARE)))
        figures = self._networks.learn(self._examples.lessons, self._scale / 2)
        settings = self.settings
        if "ratings" not in settings.forecast.without:
            self._model, errors = retrain(self._model, self.past, settings.rating, settings.seed)
            figures |= errors
        return figures

    def _review(self, since: int) -> Examples:
        """Go through the slots from row `since` again, to make examples of them."""
        past, examples = self.past, Examples(self.settings.seed)
        since = min(since, int(past.slot_bounds[-_FEWEST_REVIEWED_SLOTS - 1 :][0]))
        # The first requests of a log have too little before them to be typical.
        bounds = past.slot_bounds[past.slot_bounds >= max(since, len(past) // 20, 1)].tolist()
        rows = bounds[:1]
        for row in bounds[1:]:
            if row - rows[-1] >= self._stride or row == len(past):
                rows.append(row)
        rows = rows[-max(_REVIEWED_CANDIDATES // self.candidates, 2) :]
        self._signals = None
        for row, end in progress(pairwise(rows), "learning from past slots", len(rows) - 1):
            examples.gather(self._scene(past.head(row)), past.head(end))
        examples.close(past, self._scale)
        return examples

    def _scene(self, past: Trace) -> Scene:
        self._signals = self._signals or Signals(past, self._scale)
        self._signals.observe(past)
        return Scene(self._signals, self._model, self.settings.forecast)

    def weights(self) -> Weights:
        own = {"scale": np.array(self._scale), "trust": self._trust}
        return super().weights() | self._model.weights() | self._networks.weights() | own

    def predict(self) -> Outlook:
        if not len(self.past):
            return super().predict()
        if not self._standing:
            scene = self._scene(self.past)
            shares = self.shares(scene.pool)
            counted, in_pool = self.spread(scene.pool, shares), shares.sum(axis=1, keepdims=True)
            shares /= in_pool
            loads = np.stack([counted.requests.sum(axis=1), counted.unlisted], axis=1)
            plain = Mixture(shares, shares, loads)
            learned = self._networks.predict(scene) if self._networks.trained else plain
            rivals = Rivals(scene.pool, learned, plain)
            outlook = self._outlook(rivals.blended(*self._trust), counted, in_pool)
            self._standing = _Standing(scene, rivals, outlook)
        return self._standing.outlook

    def _outlook(self, mixture: Mixture, counted: Outlook, in_pool: Floats) -> Outlook:
        usual = self.volume.usual_rates()[:, None]
        loads = mixture.loads * (usual > 0)
        if self.past.slots.requests:
            # Where slots count requests, only their division among the cells is in doubt.
            loads *= usual.sum() / max(loads.sum(), 1e-30)
        outlook = replace(
            counted,
            requests=mixture.shares * loads[:, :1],
            unlisted=loads[:, 1],
            steady=mixture.steady_shares * (usual * in_pool),
            steady_unlisted=(usual * np.maximum(1 - in_pool, 0))[:, 0],
        )
        return outlook.leading(self.candidates)


FORECASTER = Learned
