"""The closed loop of a scheme: plan, replay the slot, plan again from what is then held."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cellcache.demand import Demand
from cellcache.errors import InputError
from cellcache.evaluation.changes import Changes, copy_keys
from cellcache.evaluation.outcome import Outcome
from cellcache.evaluation.playback import play, score_contents
from cellcache.evaluation.served import is_unforecast
from cellcache.evaluation.strategy import Demands, Deployment, Setup, Strategy
from cellcache.evaluation.tables import summarise
from cellcache.placement.contents import Contents
from cellcache.placement.scheme import Scheme
from cellcache.progress import progress


def strategy_of(scheme: Scheme) -> Strategy:
    score = partial(score_contents, cells_first=scheme.cells_first)
    deployment = Deployment(partial(_plan_next, scheme), score)
    return Strategy(partial(_replay, scheme), scheme.forecaster, deployment)


def _replay(scheme: Scheme, setup: Setup, demands: Demands) -> Outcome:
    trace, rows = setup.trace, setup.trace.plan_rows.tolist()
    unforecast = np.zeros(len(trace), bool)
    held, moments = Contents.empty(), []
    for index in progress(range(len(rows) - 1), "Replaying slots", len(rows) - 1):
        start, stop, demand = rows[index], rows[index + 1], demands(index)
        planned = _plan(scheme, setup, demand, held, start)
        moments.append(Changes.between(held, planned, start))
        unforecast[start:stop] = is_unforecast(trace.item[start:stop], demand)
        held = planned
    changes = Changes.joined(moments)
    served, fills = play(trace, setup.network, changes, rows[0], cells_first=scheme.cells_first)
    served = replace(served, unforecast=unforecast[rows[0] :])
    outcome = summarise(trace, setup.network, served, fills)
    upcoming = _plan(scheme, setup, demands(len(rows) - 1), held, len(trace))
    return replace(outcome, changes=changes, held=held, next=upcoming)


def _plan_next(
    scheme: Scheme, setup: Setup, demand: Demand | None, held: Contents, _: Mapping[str, Any]
) -> Contents:
    assert demand is not None
    return _plan(scheme, setup, demand, held, len(setup.trace))


def _plan(scheme: Scheme, setup: Setup, demand: Demand, held: Contents, row: int) -> Contents:
    """The scheme's plan, checked, since a scheme may be the user's own."""
    network = setup.network
    planned = scheme.plan(setup.with_recent(demand, row), held, network)
    used = np.zeros(network.stations, np.int64)
    np.add.at(used, planned.station, network.size[planned.item])
    if (used > network.capacity).any():
        name = setup.trace.stations[np.argmax(used > network.capacity)]
        raise InputError(f"The scheme overfills {name} before row {row}. Keep to its capacity.")
    if (planned.fraction != 1).any():
        raise InputError("The scheme stores parts of items. Write it as a strategy instead.")
    copies = np.sort(copy_keys(planned.station, planned.item), kind="stable")
    if not np.diff(copies).all():
        raise InputError("The scheme stores an item twice in one cache. List each copy once.")
    return planned
