"""The model's forecast before one slot, with the features that it was made from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, largest, locate, pair_keys, sums_by, union
from cellcache.datasets.regions import has_many_cells
from cellcache.models.learned.candidates import Askers, find_candidates
from cellcache.models.learned.encoder import Inputs, ItemVectors
from cellcache.models.learned.model import COMING, PreferenceModel
from cellcache.models.learned.people import People, Tastes, describe_askers, follow_people
from cellcache.models.learned.recent import FLOOR
from cellcache.models.learned.state import FeatureState
from cellcache.models.settings import ForecastSettings

ANY_OTHER = -1
"""In place of an item: the choice of one that is not a candidate."""

# These bound the work for one slot.
_FEWEST_REQUESTS = 100
_MOST_REQUESTS = 5000
"""A slot is given the work of its typical number of requests, within these."""
_REQUESTS_PER_PERSON = 4
_SHORTLIST = 3000
"""So many leading items are matched against every person's vector."""
_FEWEST_CANDIDATES = 50
"""An asker whose part of the work would be less is left to choose as strangers do."""
_FEWEST_STRANGERS = 2
"""Requests in a slot. Among many cells, strangers who make fewer choose as all strangers do."""
_MOST_CANDIDATES = 3000
_BUDGET_POWER = 0.75
"""Candidates go to askers by this power of their requests, since later ones add ever less."""
_MATCH_WEIGHT = 0.6
"""Of the vectors' match in the rough chance. Alone, it had most hits at 0.3 to 0.6."""
_CELL_SHARE = 0.2
"""Of the strangers' rough chance that goes by their cell's own requests. It is set by hand."""
_HOUR_IN_YEARS = np.float32(1 / 8766)


class Cases(NamedTuple):
    """What a head was asked, and what it answered."""

    features: Floats
    guess: Floats
    rates: Floats
    """`[case, horizon]`. For a choice, they sum to 1 over each asker's cases."""


@dataclass(frozen=True)
class Choices:
    """The candidates of some askers, each with one more case for any other item."""

    asker: Ints
    item: Ints
    cases: Cases
    askers: Ints
    """Those who have cases, in rising order."""
    shortlist: Ints
    excluded: Floats
    """`[askers, shortlist]`: how far an item is left out of an asker's other items."""


@dataclass(frozen=True)
class Snapshot:
    """The askers are the `users` who are followed, and then the strangers of each station."""

    row: int
    users: Ints
    station: Ints
    """Of each asker."""
    volumes: Cases
    pool: Ints
    strangers: Cases
    """For each item of the pool, and then any other."""
    choices: Choices


def take_snapshot(
    state: FeatureState,
    model: PreferenceModel,
    vectors: ItemVectors,
    settings: ForecastSettings,
    asking: tuple[Ints, Ints] | None = None,
    typical: float | None = None,
) -> Snapshot:
    """With `asking`, only those users and stations get choices, as training needs no more.

    It does the work for a slot of `typical` requests, by default as many as the log's slots have.
    """
    inputs = vectors.inputs
    requests = int(np.clip(typical or state.volume.typical, _FEWEST_REQUESTS, _MOST_REQUESTS))
    count = max(settings.active_users, requests // _REQUESTS_PER_PERSON)
    people = follow_people(state, 0 if "active-users" in inputs.without else count)
    station = np.append(people.station, np.arange(len(state.past.stations)))
    features, guess = describe_askers(state, people, station, inputs.without)
    volumes = Cases(features, guess, model.rates("volume", features, guess))

    pool = state.likely_items(state.volume.candidates(settings.candidates) * 3 // 2)
    features, guess = _describe_items(state, pool, inputs)
    features = np.vstack([features, np.zeros_like(features[0])])
    guess = np.append(guess, max(1 - guess.sum(), 1e-4) * (len(pool) < state.known)).astype("f4")
    features[-1, :2] = np.log(guess[-1] + 1e-4), 1
    rates = model.rates("stranger", features, guess)
    strangers = Cases(features, guess, rates / rates.sum(axis=0))

    claim = volumes.rates.sum(axis=1) ** _BUDGET_POWER
    if has_many_cells(state.past):
        # The many cells with few strangers would take most of the work, and learn nothing by it.
        of_strangers = slice(len(people.users), None)
        claim[of_strangers] *= volumes.rates[of_strangers, COMING] >= _FEWEST_STRANGERS
    pairs = requests * settings.model.pairs_per_request
    budget = np.minimum(claim * (pairs / max(claim.sum(), 1e-30)), _MOST_CANDIDATES).astype(
        np.int64
    )
    is_scored = budget >= _FEWEST_CANDIDATES
    if asking:
        is_scored &= _is_among(people.users, station, *asking)
    scorer = _Scorer(state, model, vectors, people, station, np.flatnonzero(is_scored))
    choices = scorer.choices(budget[is_scored], volumes, pool, strangers)
    return Snapshot(state.rows, people.users, station, volumes, pool, strangers, choices)


def askers_of(users: Ints, stations: Ints, user: Ints, station: Ints) -> Ints:
    """Of some requests. A followed user is a stranger in any cell but their latest."""
    person = locate(users, user)
    is_followed = (person >= 0) & (stations[person] == station)
    return np.where(is_followed, person, len(users) + station)


def _is_among(users: Ints, stations: Ints, user: Ints, station: Ints) -> Bools:
    return np.bincount(askers_of(users, stations, user, station), minlength=len(stations)) > 0


def _describe_items(state: FeatureState, items: Ints, inputs: Inputs) -> tuple[Floats, Floats]:
    """`[item, feature]`, whoever asks, and a guess of each item's share of the requests."""
    past = state.past
    catalog = past.catalog
    short, long = (state.popularity[run].shares(items) for run in ("short", "long"))
    guess = ((short + long) / 2).astype(np.float32)
    known_from = catalog.known_from[items]
    now = past.time[-1]
    amounts = [
        guess,
        np.ones(len(items)),  # This marks the case of any other item, which the caller adds.
        long + FLOOR / state.popularity["long"].network.half_life,
        (state.rows + 1 - known_from) / state.recent.scale,
        now - past.time.take(known_from, mode="clip") + 60,
        catalog.size[items] + FLOOR,
    ]
    years = state.facts.years_since_release(items, now)
    columns = [
        np.log(np.array(amounts, np.float32).T),
        np.log(np.fmax(years, 0) + _HOUR_IN_YEARS),
        np.isnan(years),
        inputs.ratings.item_terms(items)[1],
        state.recent.describe("item", items, inputs.without),
        state.recent.describe("genre", catalog.narrow_genres[items], inputs.without),
    ]
    return _side_by_side(columns), guess


def _side_by_side(columns: list[Floats | Bools]) -> Floats:
    """`[case, feature]`. Those that are shorter than the first end in zeros."""
    blocks = [column[:, None] if column.ndim == 1 else column for column in columns]
    features = np.zeros((len(blocks[0]), sum(block.shape[1] for block in blocks)), np.float32)
    first = 0
    for block in blocks:
        features[: len(block), first : first + block.shape[1]] = block
        first += block.shape[1]
    return features


class _Scorer:
    """Finds and scores the candidates of some askers, of whom the people come first."""

    def __init__(
        self,
        state: FeatureState,
        model: PreferenceModel,
        vectors: ItemVectors,
        people: People,
        station: Ints,
        askers: Ints,
    ) -> None:
        self._state = state
        self._model = model
        self._vectors = vectors
        self._inputs = vectors.inputs
        self._askers = askers
        self._station = station[askers]
        self._is_person = askers < len(people.users)
        self._people = people.part(askers[self._is_person])
        self._tastes = Tastes(state, model, vectors, self._people, len(askers))

    def choices(self, budget: Ints, volumes: Cases, pool: Ints, strangers: Cases) -> Choices:
        state = self._state
        without = self._inputs.without
        leading = largest(strangers.rates[:-1].sum(axis=1), _SHORTLIST)
        shortlist = pool[leading]
        vectors = self._vectors.of(shortlist)
        matches = self._tastes.vectors @ vectors.T
        chances = np.exp(_MATCH_WEIGHT * (matches - matches.max(axis=1, keepdims=True)))
        chances *= strangers.rates[leading, COMING] + 1e-12
        chances /= chances.sum(axis=1, keepdims=True)
        found = find_candidates(
            state.recent.log,
            self._for_search(budget, chances),
            shortlist,
            state.place,
            uses_own="own-history" not in without,
            uses_sequence="sequence" not in without,
        )

        in_pool = locate(pool, found.item)
        beyond = union(found.item[in_pool < 0])
        of_beyond, counted = _describe_items(state, beyond, self._inputs)
        place = np.where(in_pool < 0, len(pool) + 1 + np.searchsorted(beyond, found.item), in_pool)
        share = np.append(strangers.rates[:, COMING], counted)[place]
        people_vectors = self._tastes.vectors.take(found.asker, axis=0)
        match = np.einsum("ij,ij->i", people_vectors, self._vectors.of(found.item))
        usual_match = np.einsum("ij,ij->i", chances, matches)
        of_pairs = [
            np.log(share + 1e-9),
            match,
            match - usual_match[found.asker],
            np.log(found.evidence + np.float32(1e-4)),
            self._tastes.describe(found.asker, found.item),
            *self._counts_of_pairs(found.asker, found.item),
            np.vstack([strangers.features, of_beyond]).take(place, axis=0),
        ]
        others = np.arange(len(self._askers))
        asker = np.append(found.asker, others)
        item = np.append(found.item, np.full(len(others), ANY_OTHER))
        guess = np.append(found.rough, found.rest)
        of_askers = np.column_stack([volumes.features[self._askers], self._tastes.features])
        # The cases of any other item come last, and have zeros for the features of a pair.
        features = _side_by_side(
            [np.log(guess), item == ANY_OTHER, of_askers.take(asker, axis=0), *of_pairs]
        )
        rates = self._model.rates("person", features, guess)
        for column in rates.T:
            column /= sums_by(asker, column)[asker]
        cases = Cases(features, guess, rates)
        return Choices(self._askers[asker], item, cases, self._askers, shortlist, found.excluded)

    def _for_search(self, budget: Ints, chances: Floats) -> Askers:
        last_row = self._state.recent.last_rows("cell", self._station)
        last_row[self._is_person] = self._people.last_row
        repeats = np.full(len(budget), _CELL_SHARE)
        repeats[self._is_person] = self._people.repeats * (
            "own-history" not in self._inputs.without
        )
        genres = self._tastes.favourite_genres()
        return Askers(last_row, self._is_person, budget, repeats, *genres, chances)

    def _counts_of_pairs(self, asker: Ints, item: Ints) -> list[Floats]:
        # No user has this code, so strangers have no counts of their own.
        user = np.full(len(self._askers), -1)
        user[self._is_person] = self._people.users
        genre = self._state.past.catalog.narrow_genres[item]
        keys = {
            "own": pair_keys(user[asker], item),
            "own_genre": pair_keys(user[asker], genre),
            "item_in_cell": pair_keys(self._station[asker], item),
        }
        recent = self._state.recent
        return [recent.describe(name, keys[name], self._inputs.without) for name in keys]
