"""The features of each request as it arrives: of its item, its user, its cell and its genre."""

import numpy as np

from cellcache.arrays import Floats, Ints, pair_keys, splitmix
from cellcache.compiled import kernel
from cellcache.datasets.trace import Trace
from cellcache.models.features.named import Features

_MOST_PLACES = 2**23
_NO_KEY = -1


class RunningCounts:
    """Decayed counts by key, as each event finds them. A key forgets one that had its place."""

    def __init__(self, name: str, places: int, scale: float, *powers: int) -> None:
        """The half-lives are `scale` times 2 to these `powers`."""
        self._names = [*(f"{name}_count_{power}" for power in powers), f"{name}_idle"]
        self._fading = np.exp2(-np.array(powers, float)) / scale
        self._keys = np.full((places, 2), _NO_KEY)
        """The key, and the row of its latest event."""
        self._counts = np.zeros((places, len(powers)), np.float32)

    def add(self, first_row: int, keys: Ints, weights: Floats | None = None) -> Features:
        """One event per row. `idle` is the rows since the key's last one, or 0 if it had none."""
        keys = keys.astype(np.int64)
        places = np.where(keys >> 32, splitmix(keys.view(np.uint64)) >> 1, keys.view(np.uint64))
        places = (places % len(self._keys)).astype(np.int64)
        weights = np.ones(len(keys)) if weights is None else weights.astype(float)
        found = np.empty((len(self._names), len(keys)), np.float32)
        _count(first_row, keys, places, weights, self._fading, self._keys, self._counts, found)
        return dict(zip(self._names, found, strict=True))


@kernel
def _count(
    first_row: int,
    keys: Ints,
    places: Ints,
    weights: Floats,
    fading: Floats,
    held: Ints,
    counts: Floats,
    found: Floats,
) -> None:
    for k, place in enumerate(places):
        is_met, idle = held[place, 0] == keys[k], first_row + k - held[place, 1]
        for run in range(len(fading)):
            found[run, k] = is_met * counts[place, run] * np.exp2(-idle * fading[run])
            counts[place, run] = found[run, k] + weights[k]
        found[-1, k] = is_met * idle
        held[place, 0], held[place, 1] = keys[k], first_row + k


class RequestFeatures:
    def __init__(self, past: Trace, scale: float) -> None:
        """It starts before the first request. `scale`, in requests, sets the half-lives."""
        catalog = past.catalog
        self.rows, self._scale = 0, scale
        self._genre_of = catalog.narrow_genres
        items, users, pairs = len(catalog), len(past.user_ids), min(int(8 * scale), _MOST_PLACES)
        layout = {
            "item": (items, -13, -10, -7, -5, -3, -1),
            "audience": (items, -7, -5, -3, -1),
            "own": (pairs, -10, -4),
            "cell": (len(past.stations), -7),
            "item_in_cell": (pairs, -10, -6, -2),
            "user": (users, -13, -7, -3),
            "user_repeats": (users, -10, -3),
            "user_new_items": (users, -10, -3),
            "genre": (items, -10, -5, -2),
            "genre_new_items": (items, -5, -2),
            "own_genre": (pairs, -10, -4),
        }
        self._counts = {
            name: RunningCounts(name, places, scale, *powers)
            for name, (places, *powers) in layout.items()
        }

    def observe(self, past: Trace) -> Features:
        """Of the rows that `past` adds. Each depends on that row and on earlier ones alone."""
        first, self.rows = self.rows, len(past)
        item, user, station = past.item[first:], past.user[first:], past.station[first:]
        genre = self._genre_of[item]

        def counted(name: str, keys: Ints, weights: Floats | None = None) -> Features:
            found = self._counts[name].add(first, keys, weights)
            return found if weights is None else dict(list(found.items())[:-1])

        found = counted("item", item) | counted("own", pair_keys(user + 1, item))
        is_repeat, is_new = np.sign(found["own_idle"]), 1 - np.sign(found["item_idle"])
        found |= counted("audience", item, 1 - is_repeat) | counted("cell", station)
        found |= counted("item_in_cell", pair_keys(station + 1, item))
        found |= counted("user", user) | counted("user_repeats", user, is_repeat)
        found |= counted("user_new_items", user, is_new)
        found |= counted("genre", genre) | counted("genre_new_items", genre, is_new)
        found |= counted("own_genre", pair_keys(user + 1, genre))
        for name in (name for name in found if name.endswith("_idle")):
            found[name][found[name] == 0] = 16 * self._scale
        found["rows_known"] = np.arange(first, len(past)) + 2.0 - past.catalog.known_from[item]
        found["size"] = past.catalog.size[item].astype(float)
        return {name: np.log(values + 0.1) for name, values in found.items()}
