"""Wu et al.'s score (12), scaled in each cell to the cell's recent request rate."""

import numpy as np

from cellcache.arrays import Ints, union
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.models.counting.counter import Counter
from cellcache.models.forecaster import Weights
from cellcache.models.preferences.profiles import Profiles
from cellcache.models.preferences.scores import CellScores, SimilarUsers, scrambled
from cellcache.models.rating.fitting import retrain
from cellcache.models.rating.model import RatingModel
from cellcache.models.settings import ModelSettings


class Preference(Counter):
    """A user is scored anew after each slot in which they were active, and after a retraining."""

    local = False

    def __init__(self, past: Trace, settings: ModelSettings, weights: Weights) -> None:
        super().__init__(past, settings, weights)
        self._model = RatingModel.from_weights(weights)
        self._profiles = Profiles(past)
        self._profiles.observe(past)
        self._similar = SimilarUsers(
            self._profiles, settings.forecast.similar_search, settings.seed
        )
        self._scores: CellScores | None = None
        self._scored_share = 1.0
        self._active: Ints = np.arange(0)

    def observe(self, past: Trace) -> None:
        super().observe(past)
        self._active = union(self._active, self._profiles.observe(past))

    def learn(self, since: int) -> dict[str, float]:
        settings = self.settings
        self._model, metrics = retrain(self._model, self.past, settings.rating, settings.seed)
        self._scores = None
        return metrics

    def weights(self) -> Weights:
        return super().weights() | self._model.weights()

    def predict(self) -> Outlook:
        past = self.past
        if self._scores is None:
            self._scores = CellScores(past, self._profiles, self._similar, self._model)
            self._active = np.arange(self._profiles.users)
            self._scored_share = self.settings.forecast.scored_users / max(len(self._active), 1)
        draw = scrambled(self._active, self.settings.seed + 1)
        self._scores.rescore(self._active[draw < self._scored_share], past)
        self._active = np.arange(0)
        items, scores = self._scores.by_cell(past.catalog.known_before(len(past)))
        scores /= np.maximum(scores.sum(axis=1, keepdims=True), 1)
        # The update phase weighs what was just requested against what is held.
        just_requested = past.item[self.volume.slot_start :]
        return self.spread(items, scores).leading(self.candidates, also=just_requested)
