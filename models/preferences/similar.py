"""Similar users: the correlation of genre preferences (9), searched by a stopping rule."""

import numba
import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.models.outlook import largest
from cellcache.models.preferences.profiles import Profiles

_TIE = 1e-6


def scrambled(codes: Ints, seed: int) -> Floats:
    """A number in [0, 1) for each code, which does not depend on the others (SplitMix64)."""
    bits = (codes.astype(np.uint64) + np.uint64(seed << 31)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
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


@numba.njit(cache=True)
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
