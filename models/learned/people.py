"""The people who are followed in a slot: how they have asked lately, and what they like."""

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
    ranges,
    split_keys,
    sums_by,
    union,
)
from cellcache.models.counting.history import Latest
from cellcache.models.learned.candidates import GENRES
from cellcache.models.learned.encoder import ItemVectors
from cellcache.models.learned.model import PreferenceModel
from cellcache.models.learned.recent import FLOOR
from cellcache.models.learned.sequence import histories
from cellcache.models.learned.state import FeatureState
from cellcache.models.learned.tables import NO_ROW
from cellcache.models.preferences.genres import Histories

# These are set by hand for the reasons given, and were not searched.
_HISTORY = 200
"""The latest requests that show a person's tastes. It bounds the work for one person."""
_LOOK_BACK = (1, 4, 14, 49, _HISTORY)
"""The pace is taken over so many requests: a grid from the last click to the whole history."""
_PRESENT_HALF_LIFE = 10
"""In a person's requests, for how popular and how old their present items are: about one page."""
_FOLD_IN_PENALTY = 5.0
"""On a person's SVD vector. It is below the model's own, as only the latest ratings are used."""


class People(NamedTuple):
    users: Ints
    station: Ints
    """Where each asked last."""
    last_row: Ints
    """Among the recent requests."""
    rows: Ints
    """`[person, back]`: the log's rows of their latest requests, padded with `NO_ROW`."""
    repeats: Floats
    """The share of their requests that were for an item that they had asked for before."""

    def part(self, chosen: Ints) -> "People":
        return People._make(column[chosen] for column in self)


def follow_people(state: FeatureState, count: int) -> People:
    """At most `count`: those who asked last, and those who come most often."""
    recent = state.recent
    table = recent.tables["user"]
    latest = largest(table.last_row[1 : table.entries].astype(float), count - count // 2)
    regular = largest(table.of_all("visits", -5, recent.rows)[1:], count // 2)
    users = np.sort(table.keys[1 + union(latest, regular)])
    entry = table.find(users)
    last_row = table.last_row[entry]
    rows = histories(recent.log, last_row, _HISTORY)
    rows = np.where(rows == NO_ROW, NO_ROW, rows + recent.first)
    counts = table.at(entry, recent.rows)
    requests = counts[:, table.column("requests", 2)]
    # Somebody new is taken to repeat as everyone does.
    everyone = 1 - (recent.tables["own"].entries - 1) / max(recent.rows, 1)
    repeats = (counts[:, table.column("repeats", 2)] + 3 * everyone) / (requests + 3)
    station = state.past.station[rows[:, 0]].astype(np.int64)
    return People(users, station, last_row, rows, repeats.clip(0.001, 0.95))


def describe_askers(
    state: FeatureState, people: People, station: Ints, without: Collection[str]
) -> tuple[Floats, Floats]:
    """`[asker, feature]`, and a guess of each one's requests in a slot. Strangers come last."""
    past = state.past
    present = people.rows != NO_ROW
    length = present.sum(axis=1)
    last_row = people.rows[:, 0]
    last_time = past.time[last_row]
    idle_slots = past.slot[-1] - past.slot[last_row]
    in_last_slot = ((past.slot[people.rows] == past.slot[last_row][:, None]) & present).sum(axis=1)
    period = past.slots.seconds
    to_slot_end = (past.slots.origin - last_time) % period if period else np.zeros(len(length))
    back = np.minimum(_LOOK_BACK, length[:, None] - 1)
    earlier_rows = np.take_along_axis(people.rows, back, axis=1)
    amounts = np.column_stack(
        [
            length,
            idle_slots,
            in_last_slot,
            past.time[-1] - last_time,
            to_slot_end,
            last_time[:, None] - past.time[earlier_rows],
            people.repeats * 100 * ("own-history" not in without),
            ((past.station[people.rows] != people.station[:, None]) & present).sum(axis=1),
        ]
    )
    own = np.column_stack(
        [np.log(amounts + 0.25), state.recent.describe("user", people.users, without)]
    )

    table = state.recent.tables["user"]
    column = table.column("requests", -3)
    lately = table.at(table.find(people.users), state.recent.rows)[:, column]
    per_slot = lately * state.volume.typical / min(table.half_lives[column], state.recent.rows)
    guess_for_people = (np.sqrt(in_last_slot) / (1 + idle_slots) + per_slot) / 3 + 0.01

    rates = state.volume.rates() + 1e-6
    usual = rates[1:].mean(axis=0)
    network = rates.sum(axis=1)
    followed = np.bincount(people.station, guess_for_people, len(usual))
    cells = np.column_stack(
        [
            np.log(rates.T / usual[:, None] + 0.05),
            np.tile(np.log(network[:-1] / network[-1] + 0.05), (len(usual), 1)),
            np.log(followed / usual + 0.05),
            state.recent.describe("cell", np.arange(len(usual)), without),
        ]
    )
    guess = np.append(guess_for_people, usual / 2).astype(np.float32)
    is_stranger = np.arange(len(station)) >= len(people.users)
    own = np.pad(own, ((0, len(usual)), (0, 0)))
    features = np.column_stack([np.log(guess), is_stranger, own, cells[station]])
    return features.astype(np.float32), guess


class Tastes:
    """The model's three parts of each person. Askers beyond the people are strangers, with none."""

    def __init__(
        self,
        state: FeatureState,
        model: PreferenceModel,
        vectors: ItemVectors,
        people: People,
        askers: int,
    ) -> None:
        self._state = state
        self._inputs = inputs = vectors.inputs
        self._askers = askers
        past = state.past
        present = people.rows != NO_ROW
        owner, back = np.nonzero(present)
        rows = people.rows[present]
        latest = Histories(
            Latest(owner, back, past.item[rows], rows), past.catalog.narrow_genres, past
        )

        self.vectors = np.zeros((askers, model.encoder.settings.size), np.float32)
        self._genre_keys = latest.genres.keys[:0]
        self._genre_shares = np.zeros((0, 3), np.float32)
        with torch.inference_mode():
            if len(people.users) and "sequence" not in inputs.without:
                self.vectors[: len(present)] = vectors.of_people(past, people.rows)
            if "genres" not in inputs.without:
                shares = model.genres(latest)
                if "ratings" in inputs.without:
                    shares[1] = shares[0]
                self._genre_keys = latest.genres.keys
                self._genre_shares = torch.stack(
                    [model.genres.taste(shares), *shares[:2]], 1
                ).numpy()
        self._svd_vectors = self._fold_in(latest, present.shape)

        weights = np.exp2(-back / _PRESENT_HALF_LIFE)
        weights /= np.bincount(owner, weights)[owner]
        traits = self._traits(latest.item)

        def means(values: Floats) -> Floats:
            sums = [sums_by(owner, weights * column, askers) for column in values.T]
            return np.array(sums, np.float32).T

        self._usual = means(traits)
        self._spread = means(np.abs(traits - self._usual[owner]))
        self.features = np.column_stack([self._usual, self._spread])
        """`[asker, feature]`: how popular and how old their present items are, and how alike."""

    def _fold_in(self, latest: Histories, shape: tuple[int, ...]) -> Floats:
        """U by ridge regression on the person's latest ratings, so a newcomer has it at once."""
        model = self._inputs.ratings
        factors, offset = model.item_terms(latest.item)
        counts, rating = latest.rated
        residual = ((rating - model.mean) / model.spread - offset) * counts
        means = np.bincount(latest.owner, residual) / np.bincount(latest.owner, counts)
        size = factors.shape[1]
        design = np.zeros((*shape, size + 1), np.float32)
        design[latest.owner, latest.back, :-1] = factors * counts[:, None]
        design[latest.owner, latest.back, -1] = residual - means[latest.owner]
        products = design.transpose(0, 2, 1) @ design
        normal = products[:, :-1, :-1] + _FOLD_IN_PENALTY * np.eye(size, dtype=np.float32)
        vectors = np.zeros((self._askers, size), np.float32)
        vectors[: shape[0]] = np.linalg.solve(normal, products[:, :-1, -1:])[..., 0]
        return vectors

    def _traits(self, items: Ints) -> Floats:
        state = self._state
        popularity = np.log(state.popularity["long"].network[items] + FLOOR)
        years = np.fmax(state.facts.years_since_release(items, state.past.time[-1]), 0)
        return np.column_stack([popularity, np.log1p(years)]).astype(np.float32)

    def favourite_genres(self) -> tuple[Ints, Floats]:
        """`[asker, GENRES]`: the latest request in each, and the person's preference for it."""
        owner, genre = split_keys(self._genre_keys)
        taste = self._genre_shares[:, 0]
        order = np.lexsort((-taste, owner))
        count = np.bincount(owner)
        rank = ranges(0 * count, count)
        liked = order[rank < GENRES]
        rank = rank[rank < GENRES]
        rows = np.full((self._askers, GENRES), NO_ROW)
        rows[owner[liked], rank] = self._state.recent.last_rows("genre", genre[liked])
        shares = np.zeros((self._askers, GENRES), np.float32)
        shares[owner[liked], rank] = taste[liked]
        return rows, shares

    def describe(self, asker: Ints, item: Ints) -> Floats:
        """`[pair, feature]`: the predicted rating, the genre preference, and how usual it is."""
        factors, _ = self._inputs.ratings.item_terms(item)
        rating = np.einsum("ij,ij->i", self._svd_vectors.take(asker, axis=0), factors)
        genre = self._state.past.catalog.narrow_genres[item]
        place = locate(self._genre_keys, pair_keys(asker, genre))
        genres = np.vstack([self._genre_shares, np.zeros(3, np.float32)]).take(place, axis=0)
        genres = np.log(genres + np.float32(0.002))
        if "genres" in self._inputs.without:
            genres[:] = np.nan
        distance = np.abs(self._traits(item) - self._usual.take(asker, axis=0))
        distance /= self._spread.take(asker, axis=0) + FLOOR
        return np.column_stack([rating, genres, np.log1p(distance)])
