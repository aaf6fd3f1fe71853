"""Local popularity: the sum of what a cell's people and its strangers will ask for."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from cellcache.arrays import Bools, Floats, Ints, largest, locate, pair_keys, split_keys, sums_by
from cellcache.demand import LocalDemand, Outlook
from cellcache.models.counting.counter import Counter
from cellcache.models.counting.mixture import mixed
from cellcache.models.learned.model import COMING, HORIZONS, STEADY
from cellcache.models.learned.snapshot import ANY_OTHER, Snapshot


def cell_demand(snapshot: Snapshot, counter: Counter) -> tuple[Outlook, Outlook]:
    """By the model, and by the `counter`'s plain counts, for the same listed items."""
    listed = largest(snapshot.strangers.rates[:-1].sum(axis=1), counter.candidates)
    items = snapshot.pool[listed]
    counted = counter.spread(items, counter.shares(items))
    stations = len(counted.unlisted)
    volumes = _volumes(snapshot, counter)

    choices = snapshot.choices
    is_item = choices.item != ANY_OTHER
    keys = pair_keys(snapshot.station[choices.asker[is_item]], choices.item[is_item])
    keys, copy = np.unique(keys, return_inverse=True)
    station, item = split_keys(keys)
    column = locate(items, item)
    inside = column >= 0
    beyond = max(1 - float(counter.popularity.shares(items).sum()), 1e-9)
    tail_shares = np.minimum(counter.popularity.shares(item[~inside]) / beyond, 1)

    requests, unlisted, local = [], [], []
    for horizon in HORIZONS:
        chosen = volumes[choices.asker, horizon] * choices.cases.rates[:, horizon]
        own = sums_by(copy, chosen[is_item], len(keys))
        others = volumes[:, horizon].copy()
        others[choices.askers] = chosen[~is_item]
        spread, left = _spread_others(snapshot, horizon, others, listed, stations)
        spread[station[inside], column[inside]] += own[inside]
        of_tail = left[station[~inside]] * tail_shares
        requests.append(spread)
        local.append(own[~inside] + of_tail)
        unlisted.append(np.maximum(left - sums_by(station[~inside], of_tail, stations), 0))

    outlook = replace(
        counted,
        requests=requests[COMING],
        steady=requests[STEADY],
        unlisted=unlisted[COMING],
        steady_unlisted=unlisted[STEADY],
        local=LocalDemand(station[~inside], item[~inside], *local),
    )
    return _with_leading_local(outlook, counter.candidates), counted


def _volumes(snapshot: Snapshot, counter: Counter) -> Floats:
    """`[asker, horizon]`. In the long run, the model only divides a cell's usual requests."""
    usual = counter.volume.usual_rates()
    volumes = snapshot.volumes.rates * (usual[snapshot.station] > 0)[:, None]
    totals = sums_by(snapshot.station, volumes[:, STEADY], len(usual))
    volumes[:, STEADY] *= (usual / np.maximum(totals, 1e-30))[snapshot.station]
    if counter.past.slots.requests:
        # Where slots count requests, only their division among the askers is in doubt.
        volumes[:, COMING] *= usual.sum() / max(volumes[:, COMING].sum(), 1e-30)
    return volumes


def _spread_others(
    snapshot: Snapshot, horizon: int, others: Floats, listed: Ints, stations: int
) -> tuple[Floats, Floats]:
    """Each asker's requests for `others` than their candidates, spread as strangers' are.

    Returns them for `[station, listed item]`, and by station for all unlisted items.
    """
    choices = snapshot.choices
    shares = snapshot.strangers.rates[:, horizon]
    shortlisted = np.searchsorted(snapshot.pool, choices.shortlist)
    weights = others.copy()
    # Where hardly any item is left, its few requests are not heaped on those.
    weights[choices.askers] /= np.maximum(1 - choices.excluded @ shares[shortlisted], 0.05)
    scored = (snapshot.station[choices.askers], np.arange(len(choices.askers)))
    by_station = csr_array((weights[choices.askers], scored), (stations, len(choices.askers)))
    column = locate(listed, shortlisted)
    spread = np.outer(sums_by(snapshot.station, weights, stations).astype("f4"), shares[listed])
    excluded = by_station @ choices.excluded[:, column >= 0]
    spread[:, column[column >= 0]] -= excluded * shares[shortlisted[column >= 0]]
    np.maximum(spread, 0, out=spread)
    left = sums_by(snapshot.station, others, stations) - spread.sum(axis=1)
    return spread, np.maximum(left, 0)


def _with_leading_local(outlook: Outlook, count: int) -> Outlook:
    """Each station keeps those of its own items that are among its best `count`."""
    is_kept = _is_leading(outlook.local, outlook.requests + outlook.steady, count)
    coming, steady = outlook.local.part(~is_kept).totals(len(outlook.unlisted))
    return replace(
        outlook,
        local=outlook.local.part(is_kept),
        unlisted=outlook.unlisted + coming,
        steady_unlisted=outlook.steady_unlisted + steady,
    )


def _is_leading(local: LocalDemand, listed: Floats, count: int) -> Bools:
    rates = local.requests + local.steady
    least = np.zeros(len(listed))
    bounds = np.searchsorted(local.station, np.arange(len(listed) + 1))
    for station in np.flatnonzero(np.diff(bounds)).tolist():
        rivals = np.append(listed[station], rates[bounds[station] : bounds[station + 1]])
        if len(rivals) > count:
            least[station] = np.partition(rivals, -count)[-count]
    return rates > least[local.station]


def blended(weight: float, learned: Outlook, counted: Outlook) -> Outlook:
    """Both list the same items, and the counts have no local ones."""
    local = learned.local
    return replace(
        learned,
        requests=mixed(weight, learned.requests, counted.requests),
        steady=mixed(weight, learned.steady, counted.steady),
        unlisted=mixed(weight, learned.unlisted, counted.unlisted),
        steady_unlisted=mixed(weight, learned.steady_unlisted, counted.steady_unlisted),
        local=local._replace(requests=weight * local.requests, steady=weight * local.steady)
        if weight
        else LocalDemand.none(),
    )
