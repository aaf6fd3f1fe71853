"""Decayed counts, corrected by networks that know the items, the cells and who is active."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cellcache.arrays import Floats
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.models.counting.counter import Counter
from cellcache.models.forecaster import Weights
from cellcache.models.neural.datasets import ExampleCollector
from cellcache.models.neural.ensemble import BlendSelector, Ensemble, Networks, Prediction
from cellcache.models.neural.snapshot import Snapshot
from cellcache.models.neural.state import FeatureState
from cellcache.models.rating.fitting import retrain
from cellcache.models.rating.model import RatingModel
from cellcache.models.settings import ModelSettings
from cellcache.progress import progress

_FIRST_BLEND_WEIGHT = 0.9
"""The networks' weight against plain counts. It is stored under the key `trust`."""
_REVIEWED_SHARE = 0.05
"""A warm start also goes over this share of the rows that it had learned from."""
_FEWEST_REVIEWED_SLOTS = 4
_REVIEWED_CANDIDATES = 1_000_000
"""Snapshots times candidates: bounds the work of making examples from the past."""


class _CachedForecast(NamedTuple):
    snapshot: Snapshot
    ensemble: Ensemble
    outlook: Outlook


class Learned(Counter):
    """Each forecast stands until enough requests have come, which then make it an example."""

    def __init__(self, past: Trace, settings: ModelSettings, weights: Weights) -> None:
        super().__init__(past, settings, weights)
        self._model = RatingModel.from_weights(weights)
        self._networks = Networks(weights)
        self._scale = float(weights.get("scale", 2 ** max(len(past), 1024).bit_length()))
        self._blend_weights = weights.get("trust", np.full(2, _FIRST_BLEND_WEIGHT))
        self._stride = settings.forecast.stride
        self._selector = BlendSelector()
        self._examples: ExampleCollector | None = None
        self._state: FeatureState | None = None
        self._cached: _CachedForecast | None = None

    def observe(self, past: Trace) -> None:
        first = len(self.past)
        super().observe(past)
        if self._cached and len(past) > first:
            self._selector.add(self._cached.ensemble, past, first)
            if len(past) - self._cached.snapshot.row >= self._stride:
                self._retire()

    def _retire(self) -> None:
        if self._cached and self._examples and len(self.past) > self._cached.snapshot.row:
            self._examples.gather(self._cached.snapshot, self.past)
        self._cached = None

    def tune(self, since: int) -> dict[str, float]:
        self._retire()
        if (best := self._selector.best_weights()) is not None:
            self._blend_weights = best
        tuned = dict(
            zip(("trust_in_shares", "trust_in_loads"), self._blend_weights.tolist(), strict=True)
        )
        return super().tune(since) | tuned

    def learn(self, since: int) -> dict[str, float]:
        self._retire()
        self._examples = self._examples or self._review(int(since * (1 - _REVIEWED_SHARE)))
        metrics = self._networks.learn(self._examples.datasets, self._scale / 2)
        settings = self.settings
        if "ratings" not in settings.forecast.without:
            self._model, errors = retrain(self._model, self.past, settings.rating, settings.seed)
            metrics |= errors
        return metrics

    def _review(self, since: int) -> ExampleCollector:
        """Go through the slots from row `since` again, to make examples of them."""
        past, examples = self.past, ExampleCollector(self.settings.seed)
        since = min(since, int(past.slot_bounds[-_FEWEST_REVIEWED_SLOTS - 1 :][0]))
        # The first requests of a log have too little before them to be typical.
        bounds = past.slot_bounds[past.slot_bounds >= max(since, len(past) // 20, 1)].tolist()
        rows = bounds[:1]
        for row in bounds[1:]:
            if row - rows[-1] >= self._stride or row == len(past):
                rows.append(row)
        rows = rows[-max(_REVIEWED_CANDIDATES // self.candidates, 2) :]
        self._state = None
        for row, end in progress(pairwise(rows), "learning from past slots", len(rows) - 1):
            examples.gather(self._snapshot(past.head(row)), past.head(end))
        examples.close(past, self._scale)
        return examples

    def _snapshot(self, past: Trace) -> Snapshot:
        self._state = self._state or FeatureState(past, self._scale)
        self._state.observe(past)
        return Snapshot(self._state, self._model, self.settings.forecast)

    def weights(self) -> Weights:
        own = {"scale": np.array(self._scale), "trust": self._blend_weights}
        return super().weights() | self._model.weights() | self._networks.weights() | own

    def predict(self) -> Outlook:
        if not len(self.past):
            return super().predict()
        if not self._cached:
            snapshot = self._snapshot(self.past)
            shares = self.shares(snapshot.pool)
            counted, in_pool = self.spread(snapshot.pool, shares), shares.sum(axis=1, keepdims=True)
            shares /= in_pool
            loads = np.stack([counted.requests.sum(axis=1), counted.unlisted], axis=1)
            plain = Prediction(shares, shares, loads)
            learned = self._networks.predict(snapshot) if self._networks.trained else plain
            ensemble = Ensemble(snapshot.pool, learned, plain)
            outlook = self._outlook(ensemble.blended(*self._blend_weights), counted, in_pool)
            self._cached = _CachedForecast(snapshot, ensemble, outlook)
        return self._cached.outlook

    def _outlook(self, mixture: Prediction, counted: Outlook, in_pool: Floats) -> Outlook:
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
