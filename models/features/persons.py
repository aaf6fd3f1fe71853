"""Each active person's own candidates, with the features of every pair of a person and an item.

The work is bounded by the requests in a slot, whatever the number of cells and items.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch

from cellcache.arrays import (
    Floats,
    Ints,
    largest,
    locate,
    pair_keys,
    split_keys,
    stable_order,
    union,
)
from cellcache.models.features.named import Features, named, stack
from cellcache.models.features.state import FeatureState
from cellcache.models.preferences.genres import SHARES, GenrePreference, Groups, Histories
from cellcache.models.rating.model import RatingModel

_USERS, _HISTORY, _PAIRS = 0.25, 150, 30
"""Per request of a typical slot: people, their requests that are looked at, and pairs kept."""
_FEWEST_REQUESTS, _MOST_REQUESTS = 32, 5000
_SHORTEST_HISTORY, _LONGEST_HISTORY = 50, 5000
_ITEMS_PER_GENRE = 32
_CUES = 3
_OWN_HALF_LIVES, _SLOT_HALF_LIVES = (20, 200, 2000), (1, 8)
_LEAST_SHARE = 1e-6
_ACTIVITY = (
    *("user_count_slot", "user_count_short", "user_count_medium", "user_count_long"),
    *("history_length", "rows_since_last_1", "seconds_idle"),
)


class Persons(NamedTuple):
    """One entry per pair of a person and a candidate."""

    row: int
    pairs: Ints
    """The user and the item as one key, in rising order."""
    station: Ints
    """Where the person is now."""
    prior: Floats
    """A rough estimate of the requests in a slot."""
    features: Floats
    """`[feature, pair]`."""


def describe_persons(
    state: FeatureState, model: RatingModel, genres: GenrePreference, without: Collection[str]
) -> Persons | None:
    """None if nobody has a candidate."""
    requests = int(np.clip(state.volume.typical, _FEWEST_REQUESTS, _MOST_REQUESTS))
    people = _People(state, genres, without, requests)
    keys, prior = people.candidates(requests * _PAIRS)
    if not len(keys):
        return None
    owner, item = split_keys(keys)
    user = people.users[owner]
    features = {
        "prior": np.log(prior),
        **people.own_history(keys),
        **people.genre_taste(keys),
        "follows": np.log(people.follows(keys) + 0.02),
        "predicted_rating": (model.predict(user, item) - model.mean) / model.spread,
        **state.items.audience(item),
        "count_short": np.log(state.items.count("short", item) + 0.1),
        **{name: values[owner] for name, values in people.habits().items()},
    }
    station = people.stations[owner]
    return Persons(len(state.past), pair_keys(user, item), station, prior, stack(features))


class _People:
    """Its pairs have a position among `users` in place of the user's code."""

    def __init__(
        self, state: FeatureState, genres: GenrePreference, without: Collection[str], requests: int
    ) -> None:
        self._state = state
        self._knows_own, self._knows_genres = "own-history" not in without, "genres" not in without
        self.users = state.activity.most_active(int(requests * _USERS))
        self.stations = state.activity.stations(self.users)
        self._load = state.activity.prior(self.users)
        length = self._load * (requests * _HISTORY / self._load.sum())
        length = np.clip(length, _SHORTEST_HISTORY, _LONGEST_HISTORY).astype(np.int64)
        latest = state.profiles.histories.latest(self.users, length)
        self._histories = histories = Histories(latest, state.genres.of_item, state.past)
        self._slots_ago = state.past.slot[-1] - state.past.slot[histories.row]
        self._fading = np.exp2(
            histories.back / -np.array(_OWN_HALF_LIVES, np.float32)[:, None], dtype=np.float32
        )
        with torch.inference_mode():
            shares = genres(histories)
            self._shares, self._taste = shares.numpy(), genres.taste(shares).numpy()
        # A genre of one item says nothing that the person's own history does not.
        is_shared = state.genres.items[split_keys(histories.genres.keys)[1]] > 1
        self._has_genre = is_shared & self._knows_genres
        self._followers, self._follows = self._find_followers(without)

    def _find_followers(self, without: Collection[str]) -> tuple[Ints, Floats]:
        cues = np.flatnonzero(self._histories.back < _CUES * ("sequence" not in without))
        cues = cues[np.argsort(self._histories.row[cues])]
        followers = self._state.recent.followers(self._histories.row[cues])
        cue = cues[np.searchsorted(self._histories.row[cues], followers.row)]
        groups = Groups.of(self._histories.owner[cue], followers.item)
        return groups.keys, groups.sums(followers.evidence[:, 0] * 0.5 ** self._histories.back[cue])

    def candidates(self, most: int) -> tuple[Ints, Floats]:
        """Own items, the latest of favourite genres, and what follows. Returns keys and priors."""
        histories = self._histories
        owner, genre = split_keys(histories.genres.keys)
        taste = self._taste * self._has_genre
        liked = largest(taste * self._load[owner], most // _ITEMS_PER_GENRE)
        liked = liked[self._has_genre[liked]]
        latest = self._state.recent.by_genre.latest(genre[liked], _ITEMS_PER_GENRE)
        own = histories.items.keys[: None if self._knows_own else 0]
        keys = union(own, pair_keys(owner[liked][latest.owner], latest.first), self._followers)

        person, item = split_keys(keys)
        lasting = self._fading[1] + self._fading[2] / 4
        repeats = histories.items.sums(
            lasting / np.bincount(histories.owner, lasting)[histories.owner]
        )
        share = 0.3 * _values(repeats, self._own_place(keys))
        share += 0.3 * _values(taste, self._genre_place(keys)) * self._share_of_genre(item)
        share += 0.03 * self.follows(keys)
        prior = (share + _LEAST_SHARE) * self._load[person]
        kept = largest(prior, most)
        return keys[kept], prior[kept]

    def _own_place(self, keys: Ints) -> Ints:
        return locate(self._histories.items.keys[: None if self._knows_own else 0], keys)

    def _genre_place(self, keys: Ints) -> Ints:
        owner, item = split_keys(keys)
        genre = pair_keys(owner, self._state.genres.of_item[item])
        place = locate(self._histories.genres.keys, genre)
        return np.where(self._has_genre[place], place, -1)

    def _share_of_genre(self, item: Ints) -> Floats:
        genres = self._state.genres
        in_genre = genres.counts_by_run["long"][genres.of_item[item]]
        return (self._state.items.count("long", item) + 0.1) / (in_genre + 1)

    def follows(self, keys: Ints) -> Floats:
        return _values(self._follows, locate(self._followers, keys))

    def own_history(self, keys: Ints) -> Features:
        items = self._histories.items
        counts = named(
            (f"count_{h}" for h in _OWN_HALF_LIVES), np.array([*map(items.sums, self._fading)])
        )
        amounts = counts | self._recency(items) | {"requests": items.size.astype(float)}
        return _logarithms("own", amounts, self._own_place(keys))

    def genre_taste(self, keys: Ints) -> Features:
        genres, place = self._histories.genres, self._genre_place(keys)
        shares = named(SHARES, self._shares * 100) | {"taste": self._taste * 100}
        amounts = shares | self._recency(genres) | {"items": genres.sums(self._histories.rated[0])}
        in_genre = np.log(self._share_of_genre(split_keys(keys)[1])) * (place >= 0)
        return _logarithms("genre", amounts, place) | {"share_of_genre": in_genre}

    def _recency(self, groups: Groups) -> Features:
        """How lately each group was asked for, and on how many occasions."""
        ago = self._slots_ago
        order = stable_order(groups.of_entry)
        opens = np.empty(len(order))
        opens[order] = np.diff(pair_keys(groups.of_entry, ago)[order], prepend=-1) != 0
        return {
            **{f"slots_{h}": groups.sums(opens * np.exp2(-ago / h)) for h in _SLOT_HALF_LIVES},
            "slots": groups.sums(opens),
            "lately": 100 / (self._histories.back[groups.first] + 10),
            "lately_in_slots": 10 / (ago[groups.first] + 1),
        }

    def habits(self) -> Features:
        """Per person: their activity, how much they repeat, and how settled they are."""
        state, histories = self._state, self._histories
        activity = state.activity.describe(self.users, state.volume.typical)
        owner, weight = histories.owner, self._fading[1]
        is_repeat = histories.items.size[histories.items.of_entry] > 1
        is_here = state.past.station[histories.row] == self.stations[owner]
        shares = {"own_repeats": is_repeat * self._knows_own, "share_here": is_here}
        total = np.bincount(owner, weight)
        return {name: activity[name] for name in _ACTIVITY} | {
            name: np.log(np.bincount(owner, weight * flags) / total + 0.05)
            for name, flags in shares.items()
        }


def _values(values: Floats, place: Ints) -> Floats:
    """Those at each `place`, and 0 where it is -1."""
    return np.append(values, 0)[place]


def _logarithms(prefix: str, amounts: Features, place: Ints) -> Features:
    values = np.pad(stack(amounts), ((0, 0), (0, 1))).take(place, axis=1)
    names = (f"{prefix}_{name.removeprefix(f'{prefix}_')}" for name in amounts)
    return named(names, np.log(values + np.float32(0.05)))
