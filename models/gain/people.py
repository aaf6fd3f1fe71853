"""What the preference model expects of each person, whatever cell they are put in."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.models.counting.counts import Popularity
from cellcache.models.forecaster import Weights
from cellcache.models.learned.encoder import Inputs, ItemVectors
from cellcache.models.learned.items import tells_genres
from cellcache.models.learned.model import COMING, STEADY, PreferenceModel
from cellcache.models.learned.snapshot import ANY_OTHER, Snapshot, take_snapshot
from cellcache.models.learned.state import FeatureState
from cellcache.models.rating.model import RatingModel
from cellcache.models.settings import ModelSettings


class PeopleForecast(NamedTuple):
    """For one period. A followed person's demand is `own[person] + common[person] * shares`."""

    counted: Floats
    """`[item]`: the network's shares by decayed counts, and 0 for items not yet known."""
    shares: Floats
    """`[item]`: the same by the model, for somebody unknown."""
    strangers: float
    """The requests of all who are not followed."""
    users: Ints
    """Those who are followed."""
    requests: Floats
    """`[person]`."""
    common: Floats
    own: csr_array
    """`[person, item]`. It is negative where a person is not expected to ask again."""


class FrozenModel:
    """Saved weights, which learn no more, with counts of their own that follow the log."""

    def __init__(self, trace: Trace, settings: ModelSettings, weights: Weights, boosted: bool):
        self._trace = trace
        self._settings = settings.forecast
        self._model = PreferenceModel(settings, weights, boosted)
        self.half_life = float(weights["counts.half_life"])
        self.weight = float(weights["model_weight"])
        """Of the model against counts."""
        without = settings.forecast.without
        if not tells_genres(trace.catalog):
            without += ("genres",)
        ratings = RatingModel.from_weights(weights)
        if "ratings" in without:
            ratings = RatingModel.blank(ratings.item_factors.shape[1])
        scale = float(weights["scale"])
        self._state = FeatureState(trace.head(0), scale, settings.forecast.history, without, {})
        self._popularity = Popularity(trace.head(0), self.half_life, local=False)
        inputs = Inputs(self._state.facts, ratings, without)
        self._vectors = ItemVectors(self._model.encoder, inputs, len(trace.catalog))

    def forecast(self, row: int, now: float, typical: float) -> PeopleForecast:
        """Before `row`, which never falls, for a period of `typical` requests that starts `now`."""
        assert row >= self._state.rows
        past = self._trace.head(row)
        # The model's slots may be longer than the period, so it is told that one ends now.
        past = replace(past, slots=replace(past.slots, origin=now))
        self._state.observe(past)
        self._popularity.observe(past)
        snapshot = take_snapshot(
            self._state, self._model, self._vectors, self._settings, typical=typical
        )
        known = slice(self._state.known)
        counted = np.zeros(len(past.catalog), np.float32)
        counted[known] = self._popularity.shares(known)
        return _by_person(snapshot, counted, typical / self._state.volume.typical)


def _by_person(snapshot: Snapshot, counted: Floats, slots: float) -> PeopleForecast:
    """For a period as long as so many of the model's `slots`."""
    people = len(snapshot.users)
    volumes = _volumes(snapshot.volumes.rates, slots)
    of_strangers = volumes[people:].sum(axis=0)
    shares = _shares(snapshot, counted, of_strangers / of_strangers.sum())

    choices = snapshot.choices
    chosen = (volumes[choices.asker] * choices.cases.rates).sum(axis=1)
    is_item = choices.item != ANY_OTHER
    requests = volumes.sum(axis=1)
    common = requests.copy()
    # As in `cell_demand`, few requests are not heaped on the few items that are left.
    left = np.maximum(1 - choices.excluded @ shares[choices.shortlist], 0.05)
    common[choices.askers] = chosen[~is_item] / left
    place, column = np.nonzero(choices.excluded)
    asker = choices.askers[place]
    item = choices.shortlist[column]
    taken = common[asker] * choices.excluded[place, column] * shares[item]
    pairs = np.append(choices.asker[is_item], asker), np.append(choices.item[is_item], item)
    own = csr_array((np.append(chosen[is_item], -taken), pairs), (len(volumes), len(shares)))
    return PeopleForecast(
        counted=counted,
        shares=shares,
        strangers=float(of_strangers.sum()),
        users=snapshot.users,
        requests=requests[:people],
        common=common[:people],
        own=own[:people],
    )


def _volumes(rates: Floats, slots: float) -> Floats:
    """`[asker, horizon]`: the requests of the coming slot, and of the period's later slots."""
    volumes = rates.astype(float)
    volumes[:, STEADY] *= max(slots - 1, 0)
    if slots < 1:
        # What somebody will ask for beyond their usual is a session, and that goes on at once.
        session = rates[:, COMING] - (1 - slots) * rates[:, STEADY]
        volumes[:, COMING] = np.maximum(session, slots * rates[:, COMING])
    return volumes


def _shares(snapshot: Snapshot, counted: Floats, horizon_weights: Floats) -> Floats:
    """The strangers' share of "any other item" is spread by counts."""
    of_pool = snapshot.strangers.rates @ horizon_weights
    shares = counted.copy()
    shares[snapshot.pool] = 0
    shares *= of_pool[-1] / max(float(shares.sum()), 1e-9)
    shares[snapshot.pool] = of_pool[:-1]
    return shares
