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
_RECENT = 30
_RATED = 200
_EVIDENCE_GAIN = np.array([3, 30, 300, 100, 10, 50], np.float32)[:, None]
_IN_POOL_OR_NOT = (0.85, 0.15)
_FOLD_IN_PENALTY = 5.0
_CELL_PRIOR = np.float32(0.5)


class Scene:
    """A pool of candidate items, the people who are forecast one by one, and the cells."""

    def __init__(self, signals: Signals, model: RatingModel, settings: ForecastSettings) -> None:
        self.signals = signals
        self.row = len(signals.past)
        self._without = settings.without
        # A model that has seen what comes next would give it away to the networks in training.
        usable = model.rows <= self.row and "ratings" not in settings.without
        self._model = model if usable else RatingModel.blank(model.item_factors.shape[1])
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
        for person in largest(self.activity[0], 2):
            items, evidence = self._evidence_of(person)
            suggested.append(items[largest(evidence[:, cooccurrence.NEAR], count)])
        return suggested

    def _evidence_of(self, person: int) -> tuple[Ints, Floats]:
        if person not in self._evidence:
            self._evidence[person] = self.signals.cooccurrence.evidence(int(self.people[person]))
        return self._evidence[person]

    def _genre_shares(self, items: Ints) -> Floats:
        shares = self.signals.genre_shares(items)
        return shares * 0 if "genres" in self._without else shares

    @cached_property
    def _genres(self) -> Floats:
        return self._genre_shares(self.pool)

    @cached_property
    def _cell_genres(self) -> Floats:
        return self.signals.cell_genres()

    @cached_property
    def _usual_genres(self) -> Floats:
        return _normalised(self._cell_genres[1].sum(axis=0) + 1)

    def _genre_lift(self, shares: Floats) -> Floats:
        """From `[case, genre]` to `[case, item]`: how far above the usual the item's genres are."""
        return (
            np.log((shares + 0.02) / (self._usual_genres + 0.02), dtype=np.float32) @ self._genres
        )

    @cached_property
    def _rating_terms(self) -> tuple[Floats, Floats]:
        return self._model.item_terms(self.pool)

    @cached_property
    def items(self) -> Floats:
        """`[feature, item]`."""
        trend = _normalised(self._cell_genres[0].sum(axis=0) + self._usual_genres)
        genres = np.array([self._genre_lift(trend), self._usual_genres @ self._genres * 10])
        mean_rating = self.signals.items.mean_rating(self.pool) * ("ratings" not in self._without)
        ratings = np.array([mean_rating, self._rating_terms[1]], np.float32)
        return np.concatenate([self._item_features, genres, ratings])

    @cached_property
    def _local(self) -> Floats:
        """`[station, feature, item]`: how far each cell's counts and genres are from the usual."""
        features = []
        for popularity, genres in zip(self.signals.local, self._cell_genres, strict=True):
            counts, totals = popularity.local_counts(self.pool), popularity.local_totals
            usual = np.outer(totals / max(totals.sum(), 1e-9), popularity.network[self.pool])
            features.append(
                np.log((counts + _CELL_PRIOR) / (usual + _CELL_PRIOR), dtype=np.float32)
            )
            features.append(self._genre_lift(_normalised(genres + 20 * self._usual_genres)))
        return np.stack(features, axis=1)

    def cell(self, station: int, columns: Ints | slice = slice(None)) -> Floats:
        """`[feature, item]` for a station's users at large."""
        return np.concatenate([self.items[:, columns], self._local[station][:, columns]])

    @cached_property
    def _traits(self) -> Floats:
        return self.signals.items.traits(self.pool)

    def evidence(self, person: int) -> Floats:
        """`[kind, item]`, from `cooccurrence`."""
        items, evidence = self._evidence_of(person)
        row = self.signals.place
        row[items] = np.arange(len(items))
        rows = row[self.pool]
        row[items] = -1
        return evidence.take(rows, axis=0).T * (rows >= 0)

    def person(self, person: int) -> Floats:
        """`[feature, item]` for one of `people`."""
        user = self.people[person]
        start, length, entries = self.signals.profiles.histories.arrays
        latest = entries[start[user] : start[user] + length[user]][: -_RATED - 1 : -1]
        recent = latest[:_RECENT, 0]
        weights = np.array([0.6, 0.93], np.float32)[:, None] ** np.arange(len(recent), dtype="f4")
        weights = _normalised(weights)

        traits = self.signals.items.traits(recent)
        centre = traits @ weights[1]
        spread = np.abs(traits - centre[:, None]) @ weights[1] + np.float32(0.1)
        distance = np.abs(self._traits - centre[:, None]) / spread[:, None]
        personal = np.concatenate([self.activity[[0, 3, 5, 6, 12, 13, 14], person], centre, spread])
        return np.concatenate(
            [
                self.items,
                np.log1p(self.evidence(person) * _EVIDENCE_GAIN),
                np.log1p(distance),
                self._genre_taste(user, recent, weights),
                self._rating_taste(latest, weights[1]),
                np.broadcast_to(personal[:, None], (len(personal), len(self.pool))),
            ]
        )

    def _genre_taste(self, user: int, recent: Ints, weights: Floats) -> Floats:
        """By the latest requests, and by Wu et al.'s genre preference and genre rating."""
        profiles, known = self.signals.profiles, len(self._genres)
        lasting = (profiles.genre_preference[user, :known], profiles.genre_rating[user, :known])
        return self._genre_lift(np.vstack([weights @ self._genre_shares(recent).T, *lasting]))

    def _rating_taste(self, latest: Ints, weights: Floats) -> Floats:
        """The predicted rating, and the likeness of an item's factors to the latest items'.

        The user's factors are folded in from their ratings, so a newcomer has them at once.
        """
        model = self._model
        factors, offset = model.item_terms(latest[:, 0])
        residual = (self.signals.past.rating[latest[:, 1]] - model.mean) / model.spread - offset
        residual = np.where(np.isnan(residual), 0, residual)
        normal = factors.T @ factors + _FOLD_IN_PENALTY * np.eye(factors.shape[1])
        taste = np.linalg.solve(normal, factors.T @ (residual - residual.mean()))
        lately = weights @ factors[: len(weights)]
        return np.array([taste * 4, lately * 4], np.float32) @ self._rating_terms[0].T

    @cached_property
    def loads(self) -> tuple[Floats, Floats]:
        """For `people` and then the stations: `[feature, case]`, and a guess at their requests."""
        rates = self.signals.volume.rates() + 1e-6
        network = rates.sum(axis=1)
        pulse = np.log(network[:-1] / network[-1] + 0.05)
        usual = rates[1:].mean(axis=0)
        own = np.exp(self.activity[1:4]).T @ np.array([0.1, 0.03, 0.01])
        crowd = np.log(rates / usual + 0.05)
        people = len(self.people)
        features = np.zeros((len(self.activity) + 2 * len(rates), people + len(usual)), np.float32)
        features[: len(self.activity), :people] = self.activity
        features[len(self.activity) : -len(rates), people:] = crowd
        features[-len(rates), people:] = 1
        features[-len(pulse) :] = pulse[:, None]
        return features, np.outer(np.concatenate([own, usual / 2]), _IN_POOL_OR_NOT)


def _normalised(weights: Floats) -> Floats:
    return weights / weights.sum(axis=-1, keepdims=True)
