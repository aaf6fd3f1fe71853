"""Decayed counts, corrected by regressors that know the items, the cells and the people."""

from copy import deepcopy
from dataclasses import replace
from itertools import pairwise, repeat
from typing import Any, NamedTuple, Self

import numpy as np

from cellcache.arrays import Floats
from cellcache.datasets.renumbering import Renumbering
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.models.checkpoint import first_reviewed_row
from cellcache.models.counting.counter import Counter
from cellcache.models.features.snapshot import Snapshot
from cellcache.models.features.state import FeatureState
from cellcache.models.forecaster import STATE, Weights, part_of, prefixed
from cellcache.models.learning.blend import Ensemble, Habits, Trust, TrustSelector
from cellcache.models.learning.examples import ExampleCollector
from cellcache.models.learning.regressors import Prediction, Regressors
from cellcache.models.learning.review import earlier_models, reviewed_rows
from cellcache.models.preferences.genres import GenrePreference
from cellcache.models.rating.fitting import retrain
from cellcache.models.rating.model import RatingModel
from cellcache.models.settings import SIGNALS, ModelSettings, Signal
from cellcache.models.tensors import load_weights, weights_of
from cellcache.progress import progress

_FEWEST_REQUESTS_FOR_TREES = 20_000
_LEAST_GAIN_OF_TREES = 0.01
"""As a share of the loss. Networks are quicker, and follow new requests more closely."""


class _Forecast(NamedTuple):
    snapshot: Snapshot
    ensemble: Ensemble
    habits: Habits
    outlook: Outlook


class _FirstFit(NamedTuple):
    model: RatingModel
    regressors: Regressors
    rivals: Regressors
    """Boosted trees from the same examples, until they have been judged."""


class Learned(Counter):
    """Each forecast stands until enough requests have come, which then make it an example."""

    boosted = False
    """Whether all regressors are trees, and not only those that win on the validation phase."""

    def __init__(self, past: Trace, settings: ModelSettings, weights: Weights) -> None:
        super().__init__(past, settings, weights)
        self._model = RatingModel.from_weights(weights)
        self._genres = GenrePreference()
        if fitted := part_of("genres", weights):
            load_weights(self._genres, fitted)
        self._regressors = Regressors(weights, self.boosted)
        self._scale = float(weights.get("scale", 2 ** max(len(past), 1024).bit_length()))
        self._trust = Trust(*weights.get("trust", np.zeros(0)).tolist())
        self._without = settings.forecast.without
        self._follows_habits = True
        """A loaded model follows them even without trust, so that they can earn it."""
        self._selector = TrustSelector()
        self._examples: ExampleCollector | None = None
        self._state: FeatureState | None = None
        self._stored = part_of(f"{STATE}.features", weights)
        self._cached: _Forecast | None = None
        self._first: _FirstFit | None = None

    def observe(self, past: Trace) -> None:
        first, cached = len(self.past), self._cached
        if cached and len(past) > first:
            self._selector.add(cached.ensemble, cached.habits, past, first)
        super().observe(past)
        if cached and len(past) - cached.snapshot.row >= self.settings.forecast.stride:
            self._retire()

    def _retire(self) -> None:
        if self._cached and self._examples and len(self.past) > self._cached.snapshot.row:
            self._examples.gather(self._cached.snapshot, self.past)
        self._cached = None

    def tune(self, since: int) -> dict[str, Any]:
        self._retire()
        self._trust = self._selector.best(self._trust)
        self._follows_habits = self._trust.habits > 0
        tuned = {f"trust_in_{name}": weight for name, weight in self._trust._asdict().items()}
        return super().tune(since) | tuned | self._adopt_better_trees(since)

    def _adopt_better_trees(self, since: int) -> dict[str, str]:
        """Both were fitted before row `since`, and are judged by the examples from there on."""
        if not (self._first and self._examples):
            return {}
        first, chosen = self._first, {}
        for name, trees in first.rivals.by_name.items():
            dataset, network = self._examples.datasets[name], first.regressors.by_name[name]
            errors = [dataset.error(each.predict, since) for each in (trees, network)]
            wins = errors[0] < errors[1] * (1 - _LEAST_GAIN_OF_TREES)
            if wins:
                self._regressors.by_name[name], first.regressors.by_name[name] = (
                    deepcopy(trees),
                    trees,
                )
            chosen[f"{name}_regressor"] = "trees" if wins else "network"
        first.rivals.by_name.clear()
        return chosen

    def learn(self, since: int) -> dict[str, float]:
        self._retire()
        is_first = not self._regressors.by_name
        if "retraining" in self._without and not is_first:
            return {}
        self._examples = self._examples or self._review(since, is_first)
        metrics = self._regressors.learn(self._examples.datasets)
        settings = self.settings
        if "ratings" not in self._without:
            self._model, errors = retrain(self._model, self.past, settings.rating, settings.seed)
            metrics |= errors
        if is_first:
            rivals = Regressors({}, boosted=True)
            if not self.boosted and len(self.past) >= _FEWEST_REQUESTS_FOR_TREES:
                rivals.learn(self._examples.datasets)
            self._first = _FirstFit(self._model, deepcopy(self._regressors), rivals)
        return metrics

    def _review(self, since: int, is_first: bool) -> ExampleCollector:
        past, settings = self.past, self.settings
        rows = reviewed_rows(
            past, first_reviewed_row(past, since), settings.forecast.stride, self.candidates
        )
        refits = is_first and "ratings" not in self._without
        models = earlier_models(past, rows, settings) if refits else repeat(self._model)
        examples, self._state = ExampleCollector(settings.seed, self._scale), None
        for row, end in progress(pairwise(rows), "learning from past slots", len(rows) - 1):
            examples.gather(self._snapshot(past.head(row), next(models)), past.head(end))
        examples.close(past)
        return examples

    def _snapshot(self, past: Trace, model: RatingModel, *hidden: Signal) -> Snapshot:
        state = self._features(past)
        settings = self.settings.forecast.model_copy(update={"without": self._without + hidden})
        return Snapshot(state, model, self._genres if self._follows_habits else None, settings)

    def _features(self, past: Trace) -> FeatureState:
        history = self.settings.forecast.history
        self._state = self._state or FeatureState(past, self._scale, history, self._stored)
        self._state.observe(past)
        return self._state

    def state(self) -> Weights:
        """While a forecast stands, its features must not move on."""
        features = self._state if self._cached and self._state else self._features(self.past)
        return super().state() | prefixed("features", features.counts())

    def with_weights(self, weights: Weights) -> Self:
        other = type(self)(self.past, self.settings, weights | prefixed(STATE, super().state()))
        self._retire()
        other._state, other._stored, self._state = self._state, self._stored, None
        return other

    @classmethod
    def renumbered(cls, weights: Weights, codes: Renumbering) -> Weights:
        return weights

    def weights(self) -> Weights:
        own = {"scale": np.array(self._scale), "trust": np.array(self._trust)}
        own |= prefixed("genres", weights_of(self._genres))
        return super().weights() | self._model.weights() | self._regressors.weights() | own

    def predict(self) -> Outlook:
        if not len(self.past):
            return super().predict()
        if not self._cached:
            self._cached = self._forecast(self._snapshot(self.past, self._model), self._regressors)
        return self._cached.outlook

    def predict_without(self) -> dict[str, Outlook]:
        """Nothing while an earlier slot's forecast stands."""
        if not (self._first and self._cached and self._cached.snapshot.row == len(self.past)):
            return {}
        outlooks: dict[str, Outlook] = {}
        for signal in (signal for signal in SIGNALS if signal not in self._without):
            model, regressors = self._model, self._regressors
            if signal == "retraining":
                model, regressors, _ = self._first
            snapshot = self._snapshot(self.past, model, signal)
            outlooks[signal] = self._forecast(snapshot, regressors).outlook
        return outlooks

    def _forecast(self, snapshot: Snapshot, regressors: Regressors) -> _Forecast:
        shares = self.shares(snapshot.pool)
        counted, in_pool = self.spread(snapshot.pool, shares), shares.sum(axis=1, keepdims=True)
        shares /= in_pool
        loads = np.stack([counted.requests.sum(axis=1), counted.unlisted], axis=1)
        plain = Prediction(shares, shares, loads)
        learned = regressors.predict(snapshot) if regressors.by_name else plain
        ensemble = Ensemble(snapshot.pool, learned, plain)
        shared = self._outlook(ensemble.blended(self._trust), counted, in_pool)
        habits = Habits(shared, regressors.predict_habits(snapshot), self.popularity)
        outlook = habits.blended(self._trust.habits, self.candidates)
        return _Forecast(snapshot, ensemble, habits, outlook)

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


class Boosted(Learned):
    """The same features and examples, with boosted trees in place of every network."""

    boosted = True
