"""The moment before a slot, as the networks' features. It holds until the signals move on."""

from functools import cached_property

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.models.learning import cooccurrence
from cellcache.models.learning.signals import Signals
from cellcache.models.outlook import largest, union
from cellcache.models.rating.model import RatingModel
from cellcache.models.settings import ForecastSettings

_FEWEST_PEOPLE = 8
_IN_POOL_OR_NOT = (0.85, 0.15)
_CELL_PRIOR = np.float32(0.5)


class Scene:
    """A pool of candidate items, the people who are forecast one by one, and the cells."""

    def __init__(self, signals: Signals, model: RatingModel, settings: ForecastSettings) -> None:
        self.signals = signals
        self.row = len(signals.past)
        self._without = settings.without
        # A model that has seen what comes next would give it away to the networks in training.
        usable = model.rows <= self.row and "ratings" not in settings.without
        self.model = model if usable else RatingModel.blank(model.item_factors.shape[1])
        self._evidence: dict[int, tuple[Ints, Floats]] = {}

        typical = signals.volume.typical
        count = min(max(int(typical / 8), _FEWEST_PEOPLE), settings.active_users)
        self.people = signals.activity.foremost(0 if "active-users" in settings.without else count)
        self.stations = signals.activity.stations(self.people)
        self.activity = signals.activity.describe(self.people, typical)
        """`[feature, person]`."""
        candidates = signals.volume.candidates(settings.candidates)
        self.pool = union(signals.items.likely(candidates), *self._suggested(candidates // 4))
        self._item_features, self.guess = signals.items.describe(self.pool)

    def _suggested(self, count: int) -> list[Ints]:
        """Items that the two most active people's evidence points to."""
        suggested = []
        for person in largest(self.signals.activity.now(self.people), 2):
            items, evidence = self._evidence_of(person)
            suggested.append(items[largest(evidence[:, cooccurrence.NEAR], count)])
        return suggested

    def _evidence_of(self, person: int) -> tuple[Ints, Floats]:
        if person not in self._evidence:
            self._evidence[person] = self.signals.cooccurrence.evidence(int(self.people[person]))
        return self._evidence[person]

    def genre_shares(self, items: Ints) -> Floats:
        shares = self.signals.genre_shares(items)
        return shares * 0 if "genres" in self._without else shares

    @cached_property
    def _genres(self) -> Floats:
        return self.genre_shares(self.pool)

    @cached_property
    def _cell_genres(self) -> Floats:
        return self.signals.cell_genres()

    @cached_property
    def _usual_genres(self) -> Floats:
        return normalised(self._cell_genres[1].sum(axis=0) + 1)

    def genre_lift(self, shares: Floats) -> Floats:
        """From `[case, genre]` to `[case, item]`: how far above the usual the item's genres are."""
        lift = np.log((shares + 0.02) / (self._usual_genres + 0.02), dtype=np.float32)
        return lift @ self._genres

    @cached_property
    def rating_terms(self) -> tuple[Floats, Floats]:
        return self.model.item_terms(self.pool)

    @cached_property
    def items(self) -> Floats:
        """`[feature, item]`."""
        trend = normalised(self._cell_genres[0].sum(axis=0) + self._usual_genres)
        genres = np.array([self.genre_lift(trend), self._usual_genres @ self._genres * 10])
        mean_rating = self.signals.items.mean_rating(self.pool) * ("ratings" not in self._without)
        ratings = np.array([mean_rating, self.rating_terms[1]], np.float32)
        return np.concatenate([self._item_features, genres, ratings])

    @cached_property
    def _local(self) -> Floats:
        """`[station, feature, item]`: how far each cell's counts and genres are from the usual."""
        features = []
        for popularity, genres in zip(self.signals.local, self._cell_genres, strict=True):
            counts, totals = popularity.local_counts(self.pool), popularity.local_totals
            usual = np.outer(totals / max(totals.sum(), 1e-9), popularity.network[self.pool])
            lift = (counts + _CELL_PRIOR) / (usual + _CELL_PRIOR)
            features.append(np.log(lift, dtype=np.float32))
            features.append(self.genre_lift(normalised(genres + 20 * self._usual_genres)))
        return np.stack(features, axis=1)

    def cell(self, station: int) -> Floats:
        """`[feature, item]` for a station's users at large."""
        return np.concatenate([self.items, self._local[station]])

    @cached_property
    def traits(self) -> Floats:
        return self.signals.items.traits(self.pool)

    def evidence(self, person: int) -> Floats:
        """`[kind, item]`, from `cooccurrence`."""
        items, evidence = self._evidence_of(person)
        row = self.signals.place
        row[items] = np.arange(len(items))
        rows = row[self.pool]
        row[items] = -1
        return evidence.take(rows, axis=0).T * (rows >= 0)

    @cached_property
    def loads(self) -> tuple[Floats, Floats]:
        """For `people`, then the stations' crowds: `[feature, case]` and a guess at their requests.

        The guess is `[case, 2]`: for items of the pool, and for other known items.
        """
        rates = self.signals.volume.rates() + 1e-6
        usual, network = rates[1:].mean(axis=0), rates.sum(axis=1)
        crowds = np.vstack([np.log(rates / usual + 0.05), np.ones(len(usual))])
        people = len(self.people)
        own = np.zeros((len(self.activity) + len(crowds), people + len(usual)))
        own[: len(self.activity), :people] = self.activity
        own[len(self.activity) :, people:] = crowds
        pulse = np.log(network[:-1] / network[-1] + 0.05)
        features = np.vstack([own, np.tile(pulse[:, None], own.shape[1])], dtype=np.float32)
        guess = np.concatenate([self.signals.activity.guess(self.people), usual / 2])
        return features, np.outer(guess, _IN_POOL_OR_NOT)


def normalised(weights: Floats) -> Floats:
    return weights / weights.sum(axis=-1, keepdims=True)
