"""Some cells under one plan, and the next. Each cache holds its items of most demand per byte.

With `n(i)` a cell's decayed counts, `N` their sum and `k` the shrinkage, the two forecasts are

    counts(i)      = (n(i) + k counted(i)) / (N + k)
    preferences(i) = w (people(i) + s (n(i) + k shares(i)) / (N + k)) + (1 - w) r counts(i)

`people` is the demand of the cell's followed people, `s` its part of the strangers' requests, `r`
the requests of both, and `w` the model's weight against counts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import vstack

from cellcache.arrays import Floats, Ints, largest, union
from cellcache.compiled import helper, kernel
from cellcache.datasets.trace import Trace
from cellcache.heap import PLACE, Heap, pop, push
from cellcache.models.gain.cells import Cells
from cellcache.models.gain.people import PeopleForecast

FORECASTS = ("counts", "preferences")
REQUESTS, REQUESTED_BYTES, HITS, HIT_BYTES, FILL_BYTES = range(5)
_CELL_REQUESTS = 10_000
"""A cell's own counts cover so many of its latest requests, which bounds the work for one plan."""
_LISTED_CACHES = 2
"""The network's leading items are candidates in every cell, up to so many times the large cache,
since a cell's people leave some of them out."""


class _Window(NamedTuple):
    """One or two plans as arrays. The followed people of both are numbered in a row."""

    bounds: Ints
    counted: Floats
    shares: Floats
    strangers: Floats
    listed_starts: Ints
    listed: Ints
    people_starts: Ints
    users: Ints
    requests: Floats
    common: Floats
    own_starts: Ints
    own_item: Ints
    own_demand: Floats


class _Log(NamedTuple):
    """From the row `first` on."""

    first: int
    item: Ints
    asked_bytes: Ints
    size: Ints
    fading: Floats
    capacity: Ints
    model_weight: float


class _Scratch(NamedTuple):
    place: Ints
    """By item, 1 + its position among the candidates, or 0."""
    item: Ints
    counts: Floats
    people: Floats
    score: Floats
    heap: Heap
    held: Ints
    """`[forecast, cache, item]`: the serial number of the last plan that held it."""
    serial: Ints


class Replay:
    def __init__(
        self, trace: Trace, rows: slice, fading: Floats, capacity: Ints, model_weight: float
    ) -> None:
        """For these `rows` of the log, and caches of each `capacity` in bytes."""
        size = trace.catalog.size.astype(np.int64)
        item = trace.item[rows].astype(np.int64)
        asked = trace.asked_bytes(rows, size).astype(np.int64)
        self._log = _Log(rows.start, item, asked, size, fading, capacity, model_weight)
        self._most_listed = 1 + int(
            np.searchsorted(np.cumsum(np.sort(size)), _LISTED_CACHES * capacity.max())
        )
        self._scratch = _Scratch(
            place=np.zeros(len(size), np.int32),
            item=np.empty(len(size), np.int64),
            counts=np.empty(len(size)),
            people=np.empty(len(size)),
            score=np.empty(len(size)),
            heap=np.empty(len(size), PLACE),
            held=np.zeros((len(FORECASTS), len(capacity), len(size)), np.int32),
            serial=np.zeros(1, np.int64),
        )

    def _listed(self, forecast: PeopleForecast) -> Ints:
        """Every cell's candidates, beside what it has asked for and its people may ask for."""
        size = np.maximum(self._log.size, 1)
        leaders = []
        for shares in (forecast.counted, forecast.shares):
            density = shares / size
            best = largest(density, self._most_listed)
            best = best[np.argsort(-density[best], kind="stable")]
            ahead = np.cumsum(size[best]) - size[best]
            leaders.append(best[ahead < _LISTED_CACHES * self._log.capacity.max()])
        listed = union(*leaders)
        # With the best first, the heap turns most of the others away at once.
        order = np.argsort(-forecast.shares[listed] / size[listed], kind="stable")
        return listed[order]

    def window(self, forecasts: Sequence[PeopleForecast], rows: slice) -> _Window:
        """The first plan serves these `rows`. Of a second, after them, the fills are counted."""
        listed = [self._listed(each) for each in forecasts]
        own = vstack([each.own for each in forecasts], format="csr")
        return _Window(
            bounds=np.array([rows.start, rows.stop]),
            counted=np.stack([each.counted for each in forecasts]),
            shares=np.stack([each.shares for each in forecasts]),
            strangers=np.array([each.strangers for each in forecasts]),
            listed_starts=np.cumsum([0, *map(len, listed)]),
            listed=np.concatenate(listed),
            people_starts=np.cumsum([0, *(len(each.users) for each in forecasts)]),
            users=np.concatenate([each.users for each in forecasts]),
            requests=np.concatenate([each.requests for each in forecasts]),
            common=np.concatenate([each.common for each in forecasts]),
            own_starts=own.indptr.astype(np.int64),
            own_item=own.indices.astype(np.int64),
            own_demand=own.data.astype(float),
        )

    def totals(
        self, window: _Window, cells: Cells, shrinkage: float, chosen: Ints, weights: Floats
    ) -> Floats:
        """`[forecast, cache, figure]`, summed over the `chosen` cells with their `weights`."""
        totals = np.zeros((len(chosen), *self._scratch.held.shape[:2], FILL_BYTES + 1))
        cell_of_person = cells.of_user[window.users]
        share = cells.members[chosen] / len(cells.of_user)
        layout = (cells.rows, cells.starts, cell_of_person, chosen, share, shrinkage)
        _replay(window, self._log, self._scratch, *layout, totals)
        return np.tensordot(weights, totals, 1)


@kernel
def _replay(
    window: _Window,
    log: _Log,
    scratch: _Scratch,
    cell_rows: Ints,
    cell_starts: Ints,
    cell_of_person: Ints,
    chosen: Ints,
    share_of_users: Floats,
    shrinkage: float,
    totals: Floats,
) -> None:
    for number in range(len(chosen)):
        cell = chosen[number]
        rows = cell_rows[cell_starts[cell] : cell_starts[cell + 1]]
        for plan in range(len(window.strangers)):
            first = _rows_before(rows, window.bounds[plan])
            count = 0
            for k in range(window.listed_starts[plan], window.listed_starts[plan + 1]):
                count = _meet(scratch, count, window.listed[k])

            total = 0.0
            for k in range(max(first - _CELL_REQUESTS, 0), first):
                age = window.bounds[plan] - 1 - rows[k]
                if age < len(log.fading):
                    item = log.item[rows[k] - log.first]
                    count = _meet(scratch, count, item)
                    scratch.counts[scratch.place[item] - 1] += log.fading[age]
                    total += log.fading[age]

            strangers = window.strangers[plan] * share_of_users[number]
            requests = strangers
            common = 0.0
            for person in range(window.people_starts[plan], window.people_starts[plan + 1]):
                if cell_of_person[person] == cell:
                    requests += window.requests[person]
                    common += window.common[person]
                    for k in range(window.own_starts[person], window.own_starts[person + 1]):
                        item = window.own_item[k]
                        count = _meet(scratch, count, item)
                        scratch.people[scratch.place[item] - 1] += window.own_demand[k]

            scratch.serial[0] += 1
            for forecast in range(2):
                weight = log.model_weight if forecast else 0.0
                for k in range(count):
                    item = scratch.item[k]
                    shares = window.shares[plan, item]
                    by_counts = scratch.counts[k] + shrinkage * window.counted[plan, item]
                    by_model = scratch.counts[k] + shrinkage * shares
                    demand = weight * strangers * by_model + (1 - weight) * requests * by_counts
                    demand += weight * (scratch.people[k] + common * shares) * (total + shrinkage)
                    scratch.score[k] = demand / max(log.size[item], 1)
                for cache in range(len(log.capacity)):
                    held = scratch.held[forecast, cache]
                    fill_bytes = _hold_best(scratch, count, log.size, log.capacity[cache], held)
                    sums = totals[number, forecast, cache]
                    if plan:
                        sums[FILL_BYTES] += fill_bytes
                    else:
                        end = _rows_before(rows, window.bounds[1])
                        _serve(log, rows[first:end], held, scratch.serial[0], sums)
            for k in range(count):
                scratch.place[scratch.item[k]] = 0


@helper
def _rows_before(rows: Ints, row: int) -> int:
    low = 0
    high = len(rows)
    while low < high:
        middle = (low + high) // 2
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@helper
def _meet(scratch: _Scratch, count: int, item: int) -> int:
    """Make `item` a candidate if it is none. Returns their new count."""
    if scratch.place[item]:
        return count
    scratch.item[count] = item
    scratch.counts[count] = 0
    scratch.people[count] = 0
    scratch.place[item] = count + 1
    return count + 1


@kernel
def _hold_best(scratch: _Scratch, count: int, size: Ints, capacity: int, held: Ints) -> int:
    """Hold the best candidates, up to the first that does not fit. Returns the bytes filled."""
    heap = scratch.heap
    kept = 0
    used = 0
    # The best that was turned away. Ties go to the newer item.
    bar = 0.0
    bar_item = len(size)
    for k in range(count):
        item = scratch.item[k]
        score = scratch.score[k]
        if score < bar or (score == bar and item < bar_item) or size[item] > capacity:
            continue
        push(heap, kept, score, item, item)
        kept += 1
        used += size[item]
        while used > capacity:
            bar = heap[0]["key"]
            bar_item = pop(heap, kept)
            kept -= 1
            used -= size[bar_item]
    fill_bytes = 0
    for k in range(kept):
        item = heap[k]["entry"]
        if held[item] != scratch.serial[0] - 1:
            fill_bytes += size[item]
        held[item] = scratch.serial[0]
    return fill_bytes


@helper
def _serve(log: _Log, rows: Ints, held: Ints, serial: int, sums: Floats) -> None:
    for row in rows:
        asked = log.asked_bytes[row - log.first]
        sums[REQUESTS] += 1
        sums[REQUESTED_BYTES] += asked
        if held[log.item[row - log.first]] == serial:
            sums[HITS] += 1
            sums[HIT_BYTES] += asked
