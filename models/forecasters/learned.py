"""The preference model as a forecaster: when it is asked, when it learns, and what is stored."""

from copy import deepcopy
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from cellcache.datasets.renumbering import Renumbering
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.models.counting.counter import Counter
from cellcache.models.counting.mixture import Likelihood
from cellcache.models.forecaster import STATE, Weights, part_of, prefixed
from cellcache.models.gain.measuring import is_long_enough, measure
from cellcache.models.gain.people import FrozenModel
from cellcache.models.learned.demand import Rivals, cell_demand
from cellcache.models.learned.encoder import Encoder, Inputs, ItemVectors
from cellcache.models.learned.examples import SlotExamples
from cellcache.models.learned.heads import Head
from cellcache.models.learned.items import tells_genres
from cellcache.models.learned.model import PreferenceModel
from cellcache.models.learned.review import (
    earlier_ratings,
    first_row_of_first_review,
    fit_rows,
    reviewed_slots,
)
from cellcache.models.learned.snapshot import Snapshot, take_snapshot
from cellcache.models.learned.state import FeatureState
from cellcache.models.learned.trees import Trees
from cellcache.models.metrics import chances_of_requests
from cellcache.models.rating.fitting import retrain
from cellcache.models.rating.model import RatingModel
from cellcache.models.settings import SIGNALS, ModelSettings, Signal
from cellcache.models.storage.checkpoint import first_reviewed_row
from cellcache.models.tensors import weights_of
from cellcache.progress import progress
from cellcache.sparse_demand import as_dense

_SESSION_SECONDS = 3600
_STRIDE_OF_LONG_SLOTS = 40
"""Sessions outlast short slots, so each of those gets a forecast. A few requests in longer slots
change little, and a forecast that stands for 40 takes a third of the time on MovieLens."""
_FIRST_WEIGHT = 0.9
"""Of the model against plain counts, until the validation phase has told."""


class _Forecast(NamedTuple):
    snapshot: Snapshot
    outlook: Outlook
    rivals: Rivals
    """What it is a blend of."""


class Learned(Counter):
    """Each forecast stands until enough requests have come, which then make it an example."""

    boosted = False
    has_sparse_form = True

    def __init__(self, past: Trace, settings: ModelSettings, weights: Weights) -> None:
        super().__init__(past, settings, weights)
        self.model = PreferenceModel(settings, weights, self.boosted)
        self._ratings = RatingModel.from_weights(weights)
        self._scale = float(weights.get("scale", 2 ** max(len(past), 1024).bit_length()))
        """The unit of the half-lives, in requests: about the length of the training phase."""
        self._weight = float(weights.get("model_weight", _FIRST_WEIGHT))
        self._likelihood = Likelihood()
        self._without = settings.forecast.without
        if not tells_genres(past.catalog):
            self._without += ("genres",)
        is_short = (past.slots.seconds or np.inf) <= _SESSION_SECONDS
        self._stride = settings.forecast.stride or (1 if is_short else _STRIDE_OF_LONG_SLOTS)
        self._examples: SlotExamples | None = None
        self._state: FeatureState | None = None
        self._stored = part_of(f"{STATE}.features", weights)
        self._vectors: ItemVectors | None = None
        self._standing: _Forecast | None = None
        self._first_fit: tuple[PreferenceModel, RatingModel] | None = None

    def observe(self, past: Trace) -> None:
        first = len(self.past)
        standing = self._standing
        if standing and len(past) > first:
            *rivals, stations = standing.rivals
            chances = (chances_of_requests(x, past, first, len(past), stations) for x in rivals)
            self._likelihood.add_choices(*chances)
        super().observe(past)
        if standing and len(past) - standing.snapshot.row >= self._stride:
            self._retire()

    def _retire(self) -> None:
        if self._standing and self._examples and len(self.past) > self._standing.snapshot.row:
            self._examples.gather(self._standing.snapshot, self.past)
        self._standing = None

    def tune(self, since: int) -> dict[str, Any]:
        self._retire()
        self._weight = self._likelihood.best(self._weight)
        return super().tune(since) | {"model_weight": self._weight}

    def learn(self, since: int) -> dict[str, float]:
        self._retire()
        is_first = not self.model.is_fitted
        if not len(self.past) or ("retraining" in self._without and not is_first):
            return {}
        settings = self.settings
        if self._examples is None:
            self._examples = SlotExamples(settings.seed, self._scale)
            since = self._review(self._examples, since, is_first)
        metrics: dict[str, float] = {}
        if "ratings" not in self._without:
            self._ratings, metrics = retrain(
                self._ratings, self.past, settings.rating, settings.seed
            )
        state = self._features(self.past)
        losses = self._fit(state, self._ratings, self._examples, since)
        if settings.forecast.model.request_heads:
            random = np.random.default_rng([settings.seed, len(self.past)])
            losses |= self.model.request_heads.fit(self.past, state.recent, random)
        self._vectors = None
        if is_first:
            self._first_fit = deepcopy(self.model), self._ratings
        return metrics | {f"{name}_loss": loss for name, loss in losses.items() if loss is not None}

    def _fit(
        self, state: FeatureState, ratings: RatingModel, examples: SlotExamples, since: int
    ) -> dict[str, float | None]:
        """The encoder and the heads for slots, the rows from `since` being new."""
        seed = self.settings.seed
        losses = {}
        if not {"sequence", "active-users"} & set(self._without):
            inputs = self._item_vectors(self.model, ratings).inputs
            losses["encoder"] = self.model.encoder.fit(
                state.past, state.recent, inputs, since, seed
            )
        random = np.random.default_rng([seed, state.rows])
        for name, head in self.model.slot_heads.items():
            assert isinstance(head, Head | Trees)
            losses[name] = head.fit(examples.by_head[name], random)
        return losses

    def _review(self, examples: SlotExamples, since: int, is_first: bool) -> int:
        """Make examples of past slots. Returns the first row that the encoder has yet to learn."""
        past = self.past
        settings = self.settings.forecast
        if is_first:
            first = first_row_of_first_review(past, settings.history)
            since = 0
        else:
            first = first_reviewed_row(past, since)
        slots = reviewed_slots(past, first, self._stride, self.candidates)
        refits = fit_rows(slots) if is_first else set()
        earlier: RatingModel | None = None
        vectors: ItemVectors | None = None
        self._state = None
        for row, end, weight in progress(slots, "learning from past slots", len(slots)):
            state = self._features(past.head(row))
            if row in refits:
                if "ratings" not in self._without:
                    earlier = earlier_ratings(state.past, earlier, self._ratings, self.settings)
                self._fit(state, earlier or self._ratings, examples, since)
                since = row
            if row in refits or vectors is None:
                vectors = self._item_vectors(self.model, earlier or self._ratings)
            asking = past.user[row:end], past.station[row:end]
            wanted = None if examples.wants_long_run(row) else asking
            snapshot = take_snapshot(state, self.model, vectors, settings, wanted)
            examples.gather(snapshot, past.head(end), weight)
        examples.close(past)
        return since

    def _item_vectors(
        self, model: PreferenceModel, ratings: RatingModel, *hidden: Signal
    ) -> ItemVectors:
        without = self._without + hidden
        if "ratings" in without:
            ratings = RatingModel.blank(ratings.item_factors.shape[1])
        assert self._state is not None
        inputs = Inputs(self._state.facts, ratings, without)
        return ItemVectors(model.encoder, inputs, len(self.past.catalog))

    def _features(self, past: Trace) -> FeatureState:
        if self._state is None:
            history = self.settings.forecast.history
            self._state = FeatureState(past, self._scale, history, self._without, self._stored)
        self._state.observe(past)
        return self._state

    def predict(self) -> Outlook:
        if not len(self.past) or not self.model.is_fitted:
            return super().predict()
        return as_dense(self._standing_outlook())

    def predict_sparse(self) -> Outlook:
        if not (self.is_sparse and len(self.past) and self.model.is_fitted):
            return super().predict_sparse()
        return self._standing_outlook()

    def _standing_outlook(self) -> Outlook:
        if not self._standing:
            self._features(self.past)
            self._vectors = self._vectors or self._item_vectors(self.model, self._ratings)
            self._standing = self._forecast(self.model, self._vectors)
        return self._standing.outlook

    def predict_without(self) -> dict[str, Outlook]:
        """Nothing while an earlier slot's forecast stands."""
        is_fresh = self._standing and self._standing.snapshot.row == len(self.past)
        if not (self._first_fit and is_fresh):
            return {}
        outlooks: dict[str, Outlook] = {}
        for signal in SIGNALS:
            if signal not in self.settings.forecast.without:
                model, ratings = self.model, self._ratings
                if signal == "retraining":
                    model, ratings = self._first_fit
                vectors = self._item_vectors(model, ratings, signal)
                outlooks[signal] = self._forecast(model, vectors).outlook
        return outlooks

    def preference_gain(self, trace: Trace) -> pd.DataFrame | None:
        if not (self.model.is_fitted and is_long_enough(trace)):
            return None
        return measure(trace, self.frozen(), self.settings.seed)

    def frozen(self) -> FrozenModel:
        """The model as it stands, to be used before this forecaster learns again."""
        state = self._features(self.past)
        vectors = self._item_vectors(self.model, self._ratings)
        counts = self.popularity.network
        return FrozenModel(self.model, vectors, state, counts, self._weight, self.settings.forecast)

    def _forecast(self, model: PreferenceModel, vectors: ItemVectors) -> _Forecast:
        snapshot = take_snapshot(self._features(self.past), model, vectors, self.settings.forecast)
        return _Forecast(snapshot, *cell_demand(snapshot, self, self._weight))

    def weights(self) -> Weights:
        own = {"scale": np.array(self._scale), "model_weight": np.array(self._weight)}
        return super().weights() | self._ratings.weights() | weights_of(self.model) | own

    def request_heads(self) -> Weights:
        if not self.model.request_heads.reuse.is_fitted:
            return {}
        history = self.settings.forecast.history
        return prefixed("heads", weights_of(self.model.request_heads)) | {
            "scale": np.array(min(self._scale, history)),
            "history": np.array(history),
            "without": np.array(self._without, str),
        }

    def state(self) -> Weights:
        return super().state() | prefixed("features", self._features(self.past).counts())

    def with_weights(self, weights: Weights) -> Self:
        other = type(self)(self.past, self.settings, weights | prefixed(STATE, super().state()))
        self._retire()
        other._state = self._state
        other._stored = self._stored
        self._state = None
        return other

    @classmethod
    def is_outdated(cls, weights: Weights) -> bool:
        """Up to format 2 it had other networks, and `trust` in them."""
        return "trust" in weights

    @classmethod
    def renumbered(cls, weights: Weights, codes: Renumbering) -> Weights:
        if encoder := part_of("encoder", weights):
            return weights | prefixed("encoder", Encoder.renumbered(encoder, codes))
        return weights


class Boosted(Learned):
    """The same features and examples, with boosted trees in place of the heads for slots."""

    boosted = True
    has_sparse_form = True
