"""The features before one slot. They are valid until the feature state moves on."""

from functools import cached_property

import numpy as np

from cellcache.arrays import Floats, Ints, largest, union
from cellcache.models.counting.counts import HALF_LIVES
from cellcache.models.features import cooccurrence
from cellcache.models.features.named import Features, named, stack
from cellcache.models.features.persons import Persons, describe_persons
from cellcache.models.features.state import FeatureState
from cellcache.models.preferences.genres import GenrePreference
from cellcache.models.rating.model import RatingModel
from cellcache.models.settings import ForecastSettings

_FEWEST_ACTIVE_USERS = 8
_IN_POOL_OR_NOT = (0.85, 0.15)
_CELL_PRIOR = np.float32(0.5)

_RECENT, _RATED = 30, 200
"""How many of the user's latest requests show their present interest, and their taste."""
_RECENCY = np.array([[0.6], [0.93]], np.float32) ** np.arange(_RECENT, dtype=np.float32)
_EVIDENCE_GAIN = {
    "own": 3,
    "own_lately": 30,
    "next": 300,
    "near": 100,
    "around": 10,
    "neighbours": 50,
}
"""Brings each of `cooccurrence`'s kinds of evidence to about 1 where it starts to matter."""
_EVIDENCE_OF = {
    "own-history": [cooccurrence.OWN, cooccurrence.OWN_LATELY],
    "sequence": [cooccurrence.NEXT, cooccurrence.NEAR, cooccurrence.AROUND],
}
_SESSION_FEATURES = (
    *("user_count_slot", "user_count_long", "history_length", "rows_since_last_1"),
    *("seconds_for_last_15", "seconds_for_last_50", "seconds_for_last_all"),
)
"""The features of a user's activity that also bear on what they choose."""
_FOLD_IN_PENALTY = 5.0


class Snapshot:
    """A pool of candidate items, the users who are forecast one by one, and the cells."""

    def __init__(
        self,
        state: FeatureState,
        model: RatingModel,
        genres: GenrePreference | None,
        settings: ForecastSettings,
    ) -> None:
        """Without `genres`, it has no `persons`."""
        self.state, self._genre_preference = state, genres
        self.row = len(state.past)
        self._without = settings.without
        # A model that has seen what comes next would give it away to the networks in training.
        usable = model.rows <= self.row and "ratings" not in settings.without
        self.model = model if usable else RatingModel.blank(model.item_factors.shape[1])
        self._evidence: dict[int, tuple[Ints, Floats]] = {}

        typical = state.volume.typical
        count = min(max(int(typical / 8), _FEWEST_ACTIVE_USERS), settings.active_users)
        self.users = state.activity.most_active(0 if "active-users" in settings.without else count)
        self.stations = state.activity.stations(self.users)
        self.activity = state.activity.describe(self.users, typical)
        candidates = state.volume.candidates(settings.candidates)
        self.pool = union(state.items.likely(candidates), *self._suggested(candidates // 4))
        self._item_features, self.prior = state.items.describe(self.pool)

    def _suggested(self, count: int) -> list[Ints]:
        """Items that the two most active users' evidence points to."""
        suggested = []
        for position in largest(self.state.activity.now(self.users), 2):
            items, evidence = self._evidence_of(position)
            suggested.append(items[largest(evidence[:, cooccurrence.NEAR], count)])
        return suggested

    def _evidence_of(self, position: int) -> tuple[Ints, Floats]:
        if position not in self._evidence:
            items, evidence = self.state.recent.cooccurrence.evidence(int(self.users[position]))
            for signal in self._without:
                evidence[:, _EVIDENCE_OF.get(signal, [])] = 0
            self._evidence[position] = items, evidence
        return self._evidence[position]

    def genre_shares(self, items: Ints) -> Floats:
        shares = self.state.genre_shares(items)
        return shares * 0 if "genres" in self._without else shares

    @cached_property
    def _genres(self) -> Floats:
        return self.genre_shares(self.pool)

    @cached_property
    def _cell_genres(self) -> dict[str, Floats]:
        return self.state.cell_genres()

    @cached_property
    def _usual_genres(self) -> Floats:
        return normalised(self._cell_genres["long"].sum(axis=0) + 1)

    def genre_lift(self, shares: Floats) -> Floats:
        """From `[case, genre]` to `[case, item]`: how far above the usual the item's genres are."""
        lift = np.log((shares + 0.02) / (self._usual_genres + 0.02), dtype=np.float32)
        return lift @ self._genres

    @cached_property
    def rating_terms(self) -> tuple[Floats, Floats]:
        return self.model.item_terms(self.pool)

    @cached_property
    def items(self) -> Features:
        """Of each item of the pool, whoever asks."""
        trend = normalised(self._cell_genres["short"].sum(axis=0) + self._usual_genres)
        mean_rating = self.state.items.mean_rating(self.pool) * ("ratings" not in self._without)
        return self._item_features | {
            "genre_trend": self.genre_lift(trend),
            "genre_share": self._usual_genres @ self._genres * 10,
            "mean_rating": mean_rating,
            "rating_offset": self.rating_terms[1],
        }

    @cached_property
    def _local(self) -> Features:
        """Each `[station, item]`: how far a cell's counts and genres are from the usual."""
        features = {}
        for run, popularity in self.state.local.items():
            counts, totals = popularity.local_counts(self.pool), popularity.local_totals
            usual = np.outer(totals / max(totals.sum(), 1e-9), popularity.network[self.pool])
            lift = (counts + _CELL_PRIOR) / (usual + _CELL_PRIOR)
            genres = normalised(self._cell_genres[run] + 20 * self._usual_genres)
            features[f"cell_lift_{run}"] = np.log(lift, dtype=np.float32)
            features[f"cell_genre_lift_{run}"] = self.genre_lift(genres)
        return features

    def cell(self, station: int) -> Features:
        """Of each item of the pool, for a station's background users."""
        local = {name: values[station] for name, values in self._local.items()}
        return self.items | local | self.context

    @cached_property
    def context(self) -> Features:
        """Of each item of the pool: its audience, and its narrowest genre."""
        genre = self.state.genres.describe(self.pool)
        known = "genres" not in self._without
        return self.state.items.audience(self.pool) | {k: v * known for k, v in genre.items()}

    @cached_property
    def persons(self) -> Persons | None:
        """Far more people than `users`, each with candidates of their own."""
        if self._genre_preference is None or "active-users" in self._without:
            return None
        return describe_persons(self.state, self.model, self._genre_preference, self._without)

    @cached_property
    def traits(self) -> Floats:
        return stack(self.state.items.traits(self.pool))

    def evidence(self, position: int) -> Floats:
        """`[kind, item]`, from `cooccurrence`."""
        items, evidence = self._evidence_of(position)
        row = self.state.place
        row[items] = np.arange(len(items))
        rows = row[self.pool]
        row[items] = -1
        return evidence.take(rows, axis=0).T * (rows >= 0)

    @cached_property
    def loads(self) -> tuple[Features, Floats]:
        """For each of `users`, then each station's background users: features, and a prior.

        The prior is `[case, 2]`: requests for items of the pool, and for other known items.
        """
        rates = self.state.volume.rates() + 1e-6
        usual, network = rates[1:].mean(axis=0), rates.sum(axis=1)
        cells = named((f"cell_rate_{h:g}" for h in HALF_LIVES), np.log(rates / usual + 0.05))
        cells["is_background"] = np.ones(len(usual))
        trend = np.log(network[:-1] / network[-1] + 0.05)
        no_users, no_cells = np.zeros(len(self.users)), np.zeros(len(usual))
        features = {name: np.concatenate([own, no_cells]) for name, own in self.activity.items()}
        features |= {name: np.concatenate([no_users, own]) for name, own in cells.items()}
        for half_life, value in zip(HALF_LIVES, trend, strict=False):
            features[f"network_trend_{half_life:g}"] = np.full(len(no_users) + len(usual), value)
        prior = np.concatenate([self.state.activity.prior(self.users), usual / 2])
        return features, np.outer(prior, _IN_POOL_OR_NOT)


def normalised(weights: Floats) -> Floats:
    return weights / weights.sum(axis=-1, keepdims=True)


def user_features(snapshot: Snapshot, position: int) -> Features:
    """Of each item of the pool, for the user at `position` among the snapshot's `users`."""
    user = snapshot.users[position]
    start, length, entries = snapshot.state.profiles.histories.arrays
    latest = entries[start[user] : start[user] + length[user]][::-1][:_RATED]
    recent = latest[:_RECENT, 0]
    recency = normalised(_RECENCY[:, : len(recent)])
    slow_recency = recency[-1]

    traits = snapshot.state.items.traits(recent)
    centre = stack(traits) @ slow_recency
    spread = np.abs(stack(traits) - centre[:, None]) @ slow_recency + np.float32(0.1)
    distance = np.abs(snapshot.traits - centre[:, None]) / spread[:, None]
    gain = np.array(list(_EVIDENCE_GAIN.values()), np.float32)[:, None]
    evidence = np.log1p(snapshot.evidence(position) * gain)
    session = {name: snapshot.activity[name][position] for name in _SESSION_FEATURES}
    session |= named((f"usual_{name}" for name in traits), centre)
    session |= named((f"spread_of_{name}" for name in traits), spread)
    return {
        **snapshot.items,
        **named((f"evidence_{kind}" for kind in _EVIDENCE_GAIN), evidence),
        **named((f"distance_in_{name}" for name in traits), np.log1p(distance)),
        **_genre_taste(snapshot, user, recency @ snapshot.genre_shares(recent).T),
        **_rating_taste(snapshot, latest, slow_recency),
        **{name: np.full(len(snapshot.pool), value) for name, value in session.items()},
        **snapshot.context,
    }


def _genre_taste(snapshot: Snapshot, user: int, lately: Floats) -> Features:
    """By the latest requests, and by Wu et al.'s genre preference and genre rating."""
    profiles, users = snapshot.state.profiles, np.array([user])
    lasting = profiles.genre_preference(users), profiles.genre_rating(users)
    names = ("genres_latest", "genres_recent", "genre_preference", "genre_rating")
    return named(names, snapshot.genre_lift(np.vstack([lately, *lasting])))


def _rating_taste(snapshot: Snapshot, latest: Ints, recency: Floats) -> Features:
    """The predicted rating, and the likeness of an item's factors to the latest items'.

    The user's factors are folded in from their ratings, so a newcomer has them at once.
    """
    model = snapshot.model
    factors, offset = model.item_terms(latest[:, 0])
    residual = (snapshot.state.past.rating[latest[:, 1]] - model.mean) / model.spread - offset
    residual = np.where(np.isnan(residual), 0, residual)
    normal = factors.T @ factors + _FOLD_IN_PENALTY * np.eye(factors.shape[1])
    taste = np.linalg.solve(normal, factors.T @ (residual - residual.mean()))
    lately = recency @ factors[: len(recency)]
    scores = (4 * np.array([taste, lately], np.float32)) @ snapshot.rating_terms[0].T
    return named(("predicted_rating", "likeness_to_recent"), scores)
