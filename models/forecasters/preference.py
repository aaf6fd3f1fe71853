"""Wu et al.'s score (12), as printed and with forgetting, scaled to each cell's request rate."""

import numpy as np

from cellcache.arrays import Floats, Ints, locate, union
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.models.counting.counter import Counter
from cellcache.models.counting.counts import DecayedCounts, TopKeys
from cellcache.models.counting.mixture import Likelihood, mixed
from cellcache.models.forecaster import Weights
from cellcache.models.preferences.profiles import Profiles
from cellcache.models.preferences.scores import (
    CellScores,
    SimilarUsers,
    scrambled,
    user_scores,
    write_scores,
)
from cellcache.models.rating.fitting import retrain
from cellcache.models.rating.model import RatingModel
from cellcache.models.settings import ModelSettings

_ACTIVE_USERS = (16, 256)
"""The fewest and the most who are scored in a slot."""
_RECENT_REQUESTS = 100
_RECOMMENDED_WEIGHT = 1.25
"""Against any other item. As printed those get nothing, which rules out repeats and news."""


class _Scoring(Counter):
    """Keeps the rating model and the profiles that the score is made of."""

    def __init__(self, past: Trace, settings: ModelSettings, weights: Weights) -> None:
        super().__init__(past, settings, weights)
        self._model = RatingModel.from_weights(weights)
        self._uses_ratings = "ratings" not in settings.forecast.without
        if not self._uses_ratings:
            self._model = RatingModel.blank(self._model.item_factors.shape[1])
        self._profiles = Profiles(past, settings.forecast.without)
        self._profiles.observe(past)
        self._similar = SimilarUsers(
            self._profiles, settings.forecast.similar_search, settings.seed
        )

    def learn(self, since: int) -> dict[str, float]:
        if not self._uses_ratings:
            return {}
        settings = self.settings
        self._model, metrics = retrain(self._model, self.past, settings.rating, settings.seed)
        return metrics

    def weights(self) -> Weights:
        return super().weights() | self._model.weights()


class Preference(_Scoring):
    """A user is scored anew after each slot in which they were active, and after a retraining."""

    local = False

    def __init__(self, past: Trace, settings: ModelSettings, weights: Weights) -> None:
        super().__init__(past, settings, weights)
        self._scores: CellScores | None = None
        self._scored_share = 1.0
        self._active: Ints = np.arange(0)

    def observe(self, past: Trace) -> None:
        super().observe(past)
        self._active = union(self._active, self._profiles.observe(past))

    def learn(self, since: int) -> dict[str, float]:
        self._scores = None
        return super().learn(since)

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


class RecentPreference(_Scoring):
    """Activity and popularity are decayed counts, and similar users recommend what is recent.

    The users who are scored make only a part of a cell's requests. The rest, which is tuned, goes
    by popularity alone.
    """

    def __init__(self, past: Trace, settings: ModelSettings, weights: Weights) -> None:
        super().__init__(past, settings, weights)
        self._weight = float(weights.get("score_weight", 0.25))
        self._likelihood = Likelihood()
        self._latest: tuple[Ints, Floats, Floats] | None = None
        """The last forecast's items, and their shares by the score and by popularity."""
        self._count_activity()

    def _count_activity(self) -> None:
        past = self.past
        self._activity = DecayedCounts(len(past.user_ids), self.popularity.network.half_life)
        self._activity.add(past.user, np.arange(len(past)), len(past))
        self._most_active = TopKeys(self._activity)
        self._most_active.update(np.arange(0), self._profiles.users)

    def observe(self, past: Trace) -> None:
        first = len(self.past)
        super().observe(past)
        self._activity.add(past.user[first:], np.arange(first, len(past)), len(past))
        self._most_active.update(self._profiles.observe(past), self._profiles.users)
        if self._latest:
            items, scored, popular = self._latest
            place = locate(items, past.item[first:])
            asked = past.station[first:][place >= 0], place[place >= 0]
            self._likelihood.add_choices(scored[asked], popular[asked])

    def tune(self, since: int) -> dict[str, float]:
        self._weight = self._likelihood.best(self._weight)
        tuned = super().tune(since)
        self._count_activity()
        return tuned | {"score_weight": self._weight}

    def weights(self) -> Weights:
        return super().weights() | {"score_weight": np.array(self._weight)}

    def predict(self) -> Outlook:
        items = self.popular_items(self.candidates)
        popular = self.shares(items)
        scored = popular * self._appeal(items)
        totals = scored.sum(axis=1, keepdims=True)
        scored *= popular.sum(axis=1, keepdims=True) / np.maximum(totals, 1e-30)
        scored = np.where(totals > 0, scored, popular)
        self._latest = items, scored, popular
        return self.spread(items, mixed(self._weight, scored, popular))

    def _appeal(self, items: Ints) -> Floats:
        """`[station, item]`: the sum of activity times gamma (11) over the most active users."""
        profiles, model = self._profiles, self._model
        users = self._most_active.top(int(np.clip(self.volume.typical / 4, *_ACTIVE_USERS)))
        scored = np.empty((len(users), len(items), 2), np.int32)
        scored[:, :, 0] = items
        write_scores(
            users, profiles, model, np.arange(len(users) + 1) * len(items), scored.reshape(-1, 2)
        )
        gamma = scored[:, :, 1].astype(np.float32)

        ends, recommended = user_scores(users, profiles, self._similar, model, _RECENT_REQUESTS)
        place = locate(items, recommended[: ends[-1], 0])
        scorer = np.repeat(np.arange(len(users)), np.diff(ends))
        gamma[scorer[place >= 0], place[place >= 0]] *= _RECOMMENDED_WEIGHT

        activity = np.zeros((len(self.past.stations), len(users)), np.float32)
        station = self.past.station[profiles.histories.latest(users, 1).second]
        activity[station, np.arange(len(users))] = self._activity[users]
        return activity @ gamma
