"""Wu et al.'s population: three cells of three users, taken from a log of ratings."""

import numpy as np

from cellcache.datasets.assembly import append_rows, empty_trace
from cellcache.datasets.labels import Labels
from cellcache.datasets.rows import Rows
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.slots import cut
from cellcache.datasets.trace import MACRO_NAME, Setup, Trace
from cellcache.errors import InputError

_CELLS, _USERS_PER_CELL = 3, 3
_BUSIEST = 50
MEAN_FILM_MB = 50
"""Megabits. The paper gives no sizes; with these its method's delay is near the 10 s it shows."""
_DAY = 86_400
_PARAMETERS = {
    "catalog": {"size": "3.125MB..9.375MB"},
    "split": {"validation_from": "50%", "test_from": "60%"},
    "update": {"every": "1d"},
}


def nine_users(log: Trace, slots: int, seed: int) -> Trace:
    """Nine of the 50 busiest users, and films of 25 to 75 Mb.

    MovieLens users rate in bursts that are years apart, while the paper's are active together.
    So each user's requests are spread, in their own order, over the same `slots` days.
    """
    counts = np.bincount(log.user)
    busiest = np.argsort(-counts, kind="stable")[: min(_BUSIEST, np.count_nonzero(counts >= 10))]
    if len(busiest) < _CELLS * _USERS_PER_CELL or np.isnan(log.rating).all():
        raise InputError(
            "The study 'preference' needs nine users with ten ratings or more. "
            "Give it a MovieLens edition, or leave out the source."
        )
    random = np.random.default_rng(seed)
    users = random.choice(busiest, _CELLS * _USERS_PER_CELL, replace=False)
    row = np.concatenate([np.flatnonzero(log.user == user) for user in users])
    time = np.concatenate([np.sort(random.random(count)) for count in counts[users]]) * slots * _DAY
    station = np.repeat(np.arange(len(users), dtype=np.int32) // _USERS_PER_CELL + 1, counts[users])
    order = np.argsort(time)
    row, time, station = row[order], time[order], station[order]

    user, item = Labels(log.user[row], log.user_ids), Labels(log.item[row], log.catalog.ids)
    settings = TraceSettings.model_validate(_PARAMETERS | {"seed": seed})
    _, days, phase = cut(time, settings)
    stations = (MACRO_NAME, *(f"cell{cell + 1}" for cell in range(_CELLS)))
    empty = empty_trace(stations, days, Setup(listing=log.setup.listing))
    return append_rows(
        empty, Rows(time, user, item, log.rating[row]), station, phase, None, settings
    )
