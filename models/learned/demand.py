"""Local popularity: the sum of what a cell's people and its strangers will ask for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cellcache.arrays import (
    Bools,
    Floats,
    Ints,
    largest,
    locate,
    pair_keys,
    split_keys,
    sums_by,
    union,
)
from cellcache.demand import LocalDemand, Outlook
from cellcache.models.counting.counter import Counter
from cellcache.models.counting.mixture import mixed
from cellcache.models.learned.model import COMING, HORIZONS, STEADY
from cellcache.models.learned.snapshot import ANY_OTHER, Snapshot
from cellcache.sparse_demand import CellDemand, SparseOutlook


class Rivals(NamedTuple):
    """The model's outlook and that of plain counts, for the same listed items."""

    learned: Outlook
    counted: Outlook
    stations: Ints | None = None
    """Those that they have rows for, if not all."""

    def blended(self, weight: float) -> Outlook:
        """The counts have no local items."""
        learned, counted = self.learned, self.counted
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


def cell_demand(snapshot: Snapshot, counter: Counter, weight: float) -> tuple[Outlook, Rivals]:
    """The model's forecast with this `weight` against the `counter`'s, and those two."""
    listed = largest(snapshot.strangers.rates[:-1].sum(axis=1), counter.candidates)
    volumes = _volumes(snapshot, counter)
    if counter.is_sparse:
        return _sparse_demand(snapshot, counter, weight, listed, volumes)
    items = snapshot.pool[listed]
    counted = counter.spread(items, counter.shares(items))
    rivals = Rivals(_summed(snapshot, counter, listed, volumes, counted), counted)
    return rivals.blended(weight), rivals


def _sparse_demand(
    snapshot: Snapshot, counter: Counter, weight: float, listed: Ints, volumes: Floats
) -> tuple[SparseOutlook, Rivals]:
    """Only the cells with a scored asker get a row. In the others, all ask as strangers do."""
    items = snapshot.pool[listed]
    stations = union(snapshot.station[snapshot.choices.askers])
    counted = counter.of_cells(stations, items)
    row = locate(stations, snapshot.station)
    askers = np.flatnonzero(row >= 0)
    choices = replace(
        snapshot.choices,
        asker=np.searchsorted(askers, snapshot.choices.asker),
        askers=np.searchsorted(askers, snapshot.choices.askers),
    )
    of_rows = replace(snapshot, station=row[askers], choices=choices)
    rivals = Rivals(_summed(of_rows, counter, listed, volumes[askers], counted), counted, stations)

    by_counts = counter.without_own_counts(items)
    totals = np.array([sums_by(snapshot.station, volumes[:, horizon]) for horizon in HORIZONS])
    requests = totals.sum(axis=1)[:, None] * snapshot.strangers.rates[listed].T
    unlisted = np.maximum(totals.sum(axis=1) - requests.sum(axis=1), 0)
    by_model = replace(
        counted,
        requests=requests[[COMING]],
        steady=requests[[STEADY]],
        unlisted=unlisted[[COMING]],
        steady_unlisted=unlisted[[STEADY]],
    )
    cells = CellDemand.plain(mixed(weight, totals, by_counts.cells.totals))
    plain = SparseOutlook.of(Rivals(by_model, by_counts).blended(weight), cells)
    most = counter.most_own_entries(len(stations))
    return plain.with_rows([(stations, rivals.blended(weight))], most), rivals


def _summed(
    snapshot: Snapshot, counter: Counter, listed: Ints, volumes: Floats, counted: Outlook
) -> Outlook:
    """The model's outlook, with the rows and the items of the `counted` one."""
    items = counted.items
    stations = len(counted.unlisted)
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
    return _with_leading_local(outlook, counter.candidates)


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
