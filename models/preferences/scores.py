"""Similar users (9), and the scores (10) to (12), updated one user at a time."""

import numpy as np

from cellcache.arrays import GOLDEN_GAMMA, Bools, Floats, Ints, largest, splitmix
from cellcache.compiled import kernel
from cellcache.datasets.trace import Trace
from cellcache.models.counting.history import ListArrays
from cellcache.models.preferences.profiles import Profiles
from cellcache.models.rating.model import RatingModel

_TIE = 1e-6

_RECOMMENDED_PER_USER = 3000
"""A similar user recommends at most this many of their latest requests."""
_USERS_AT_ONCE = 512
_UNIT = 2**16
"""Scores are whole multiples of the top rating over this, so that taking one away is exact."""


def scrambled(codes: Ints, seed: int) -> Floats:
    """A number in [0, 1) for each code, which does not depend on the others."""
    bits = splitmix((codes.astype(np.uint64) + np.uint64(seed << 31)) * GOLDEN_GAMMA)
    # Stored models were scored without SplitMix64's last step, which this undoes.
    bits ^= bits >> np.uint64(31) ^ bits >> np.uint64(62)
    return (bits >> np.uint64(11)) / 2.0**53


class SimilarUsers:
    """Every user visits the same circle of others in seeded random order, from their own start."""

    def __init__(self, profiles: Profiles, most: int, seed: int) -> None:
        self._profiles = profiles
        self._most = most
        self._seed = seed
        self._met = 0
        self._circle: Ints = np.arange(0)

    def circle(self) -> Ints:
        """All users, or a random `most` of them, in the order of the visits."""
        if self._met < self._profiles.users:
            users = np.concatenate([self._circle, np.arange(self._met, self._profiles.users)])
            self._met = self._profiles.users
            draw = scrambled(users, self._seed)
            kept = largest(draw, self._most)
            self._circle = users[kept[np.argsort(draw[kept])]]
        return self._circle

    def first_visits(self, users: Ints) -> Ints:
        return (scrambled(~users, self._seed) * len(self.circle())).astype(np.int64)

    def similarity(self, users: Ints) -> Floats:
        """Equation (9), `[user, circle]`. A flat profile is similar to nothing: 0."""
        return self._directions(users) @ self._directions(self.circle()).T

    def _directions(self, users: Ints) -> Floats:
        genres = self._profiles.known_genres
        preference = self._profiles.genre_preference(users)
        centred = preference - (preference @ np.ones(genres, np.float32) / max(genres, 1))[:, None]
        norm = np.sqrt(np.einsum("ij,ij->i", centred, centred))
        return centred * ((norm > _TIE) / np.maximum(norm, _TIE))[:, None]

    def find(self, users: Ints) -> tuple[Ints, Ints]:
        """Pairs of a position in `users`, in rising order, and a user similar to that one."""
        chosen = np.zeros((len(users), len(self.circle())), dtype=bool)
        _stop_optimally(
            self.similarity(users), users, self.circle(), self.first_visits(users), chosen
        )
        position, visited = np.divmod(np.flatnonzero(chosen), len(self.circle()))
        return position, self.circle()[visited]


@kernel
def _stop_optimally(
    similarity: Floats, users: Ints, circle: Ints, first_visits: Ints, chosen: Bools
) -> None:
    """Observe the first 1/e, then take all who beat the best of those, or else that best one."""
    observed = max(int(len(circle) / np.e), 1)
    for k in range(len(users)):
        best, best_visit, visits, found = -np.inf, -1, 0, False
        for step in range(first_visits[k], first_visits[k] + len(circle)):
            visit = step if step < len(circle) else step - len(circle)
            if circle[visit] == users[k]:
                continue
            visits += 1
            if similarity[k, visit] <= best + _TIE:
                continue
            if visits <= observed:
                best, best_visit = similarity[k, visit], visit
            else:
                chosen[k, visit] = found = True
        if not found and best_visit >= 0:
            chosen[k, best_visit] = True


class CellScores:
    def __init__(
        self, past: Trace, profiles: Profiles, similar: SimilarUsers, model: RatingModel
    ) -> None:
        self._profiles = profiles
        self._similar = similar
        self._model = model
        self._sums = np.zeros((len(past.catalog), len(past.stations)), np.int64)
        """Per item and station, the sum of h_m * gamma."""
        self._item_sums = np.zeros(len(past.catalog), np.int64)
        self._parts: dict[int, tuple[Ints, int, int]] = {}

    def rescore(self, users: Ints, past: Trace) -> None:
        """Find these users' similar users and scores anew. Each counts in their latest cell."""
        start, length, entries = self._profiles.histories.arrays
        for first in range(0, len(users), _USERS_AT_ONCE):
            batch = users[first : first + _USERS_AT_ONCE]
            ends, scored = user_scores(
                batch, self._profiles, self._similar, self._model, _RECOMMENDED_PER_USER
            )
            stations = past.station[entries[start[batch] + length[batch] - 1, 1]]
            columns = (batch, stations, self._profiles.user_items[batch], ends[:-1], ends[1:])
            for user, station, weight, begin, end in np.stack(columns, axis=1).tolist():
                if old := self._parts.get(user):
                    _add(self._sums, self._item_sums, old[0], old[1], -old[2])
                self._parts[user] = (scored[begin:end].copy(), station, weight)
                _add(self._sums, self._item_sums, *self._parts[user])

    def by_cell(self, known: int) -> tuple[Ints, Floats]:
        """The items with a score, and their xi (12) as `[station, item]`, up to one factor."""
        items = np.flatnonzero(self._item_sums[:known] > 0)
        sums = self._sums.take(items, axis=0).T.astype(np.float32, order="C")
        sums *= self._profiles.item_users[items].astype(np.float32)
        return items, sums


def user_scores(
    users: Ints, profiles: Profiles, search: SimilarUsers, model: RatingModel, latest: int
) -> tuple[Ints, Ints]:
    """Pairs of an item of zeta and its gamma (11), and where each user's pairs end.

    Each similar user recommends their `latest` requests.
    """
    position, similar = search.find(users)
    histories, marked = profiles.histories, profiles.marked
    most = np.minimum(histories.length[similar], latest).sum()
    scored, ends = np.empty((most, 2), np.int32), np.zeros(len(users) + 1, np.int64)
    bounds = np.searchsorted(position, np.arange(len(users) + 1))
    _recommend(users, bounds, similar, histories.arrays, latest, marked, scored, ends)
    write_scores(users, profiles, model, ends, scored)
    return ends, scored


def write_scores(
    users: Ints, profiles: Profiles, model: RatingModel, ends: Ints, scored: Ints
) -> None:
    """Write gamma (11) beside each item of `scored`. Each user's items reach up to their end."""
    # A scale with negative ratings is moved up to start at 0.
    floor = min(model.lowest, 0.0)
    top = (model.highest - floor) or 1.0
    _total_scores(
        ends,
        model.user_factors.take(users, axis=0, mode="clip"),
        model.user_bias.take(users, mode="clip"),
        (model.item_factors, model.item_bias, model.item_influence),
        ((model.mean - floor) / top, model.spread / top, (model.lowest - floor) / top),
        profiles.genre_rating(users),
        profiles.genres,
        scored,
    )


@kernel
def _recommend(
    users: Ints,
    bounds: Ints,
    similar: Ints,
    histories: ListArrays,
    latest: int,
    marked: Bools,
    scored: Ints,
    ends: Ints,
) -> None:
    """Zeta: what the similar users asked for and the user did not. `marked` is scratch."""
    start, length, entries = histories
    count = 0
    for k in range(len(users)):
        own = range(start[users[k]], start[users[k]] + length[users[k]])
        for entry in own:
            marked[entries[entry, 0]] = True
        for pair in range(bounds[k], bounds[k + 1]):
            end = start[similar[pair]] + length[similar[pair]]
            for entry in range(max(start[similar[pair]], end - latest), end):
                if not marked[entries[entry, 0]]:
                    marked[entries[entry, 0]] = True
                    scored[count, 0] = entries[entry, 0]
                    count += 1
        ends[k + 1] = count
        for entry in own:
            marked[entries[entry, 0]] = False
        for pair in range(ends[k], count):
            marked[scored[pair, 0]] = False


@kernel(fastmath={"reassoc"})
def _total_scores(
    ends: Ints,
    user_factors: Floats,
    user_bias: Floats,
    item_terms: tuple[Floats, Floats, Floats],
    scale: tuple[float, float, float],
    genre_rating: Floats,
    genres: tuple[Ints, Ints],
    scored: Ints,
) -> None:
    """Gamma (11): the predicted rating (5) plus beta (10), as shares of the top rating."""
    item_factors, item_bias, item_influence = item_terms
    mean, spread, lowest = scale
    genre_start, genre = genres
    for k in range(len(ends) - 1):
        for pair in range(ends[k], ends[k + 1]):
            item = scored[pair, 0]
            met = min(item, len(item_bias) - 1)
            standard = user_bias[k] + item_bias[met] + item_influence[met]
            for d in range(item_factors.shape[1]):
                standard += user_factors[k, d] * item_factors[met, d]
            total = min(max(mean + spread * standard, lowest), 1.0)
            for g in range(genre_start[item], genre_start[item + 1]):
                total += genre_rating[k, genre[g]]
            scored[pair, 1] = int(total * _UNIT + 0.5)


@kernel
def _add(sums: Ints, item_sums: Ints, scored: Ints, station: int, weight: int) -> None:
    for pair in range(len(scored)):
        sums[scored[pair, 0], station] += weight * scored[pair, 1]
        item_sums[scored[pair, 0]] += weight * scored[pair, 1]
