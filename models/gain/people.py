"""What the preference model expects of each person, whatever cell they are put in."""

from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cellcache.arrays import Floats, Ints
from cellcache.columns import partitions
from cellcache.datasets.trace import Trace
from cellcache.models.counting.counts import DecayedCounts
from cellcache.models.learned.encoder import ItemVectors
from cellcache.models.learned.model import COMING, STEADY, PreferenceModel
from cellcache.models.learned.snapshot import ANY_OTHER, Snapshot, take_snapshot
from cellcache.models.learned.state import FeatureState
from cellcache.models.settings import ForecastSettings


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
    """A model that learns no more, with copies of its counts, which go on through the log."""

    def __init__(
        self,
        model: PreferenceModel,
        vectors: ItemVectors,
        state: FeatureState,
        counts: DecayedCounts,
        weight: float,
        settings: ForecastSettings,
    ) -> None:
        """`counts` are the network's, and `weight` is that of the model against counts."""
        self._model = model
        self._vectors = vectors
        shared = (state.past, state.past.catalog, state.facts)
        self._state = deepcopy(state, {id(each): each for each in shared})
        self._counts = deepcopy(counts)
        self._settings = settings
        self.half_life = counts.half_life
        self.weight = weight

    def forecast(self, past: Trace, now: float, typical: float) -> PeopleForecast:
        """For a period of `typical` requests that starts `now`. `past` never gets shorter."""
        assert len(past) >= self._state.rows
        for rows in partitions(self._state.rows, len(past)):
            self._counts.add(past.item[rows], np.arange(rows.start, rows.stop), rows.stop)
        # The model's slots may be longer than the period, so it is told that one ends now.
        self._state.observe(replace(past, slots=replace(past.slots, origin=now)))
        snapshot = take_snapshot(
            self._state, self._model, self._vectors, self._settings, typical=typical
        )
        known = self._state.known
        counted = np.zeros(len(past.catalog), np.float32)
        counted[:known] = (self._counts[:known] + 1 / known) / (self._counts.total + 1)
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
