"""What each request takes from the origin, where copies go stale and requests may be partial.

A strategy decides which cache holds which item. This follows the age of each copy through those
decisions, so every strategy is charged alike. A copy is as old as the one that it was made from.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache.arrays import GOLDEN_GAMMA, Bools, Floats, Ints, pair_keys, splitmix
from cellcache.columns import by_partition, grown, new_column, partitions
from cellcache.compiled import helper, kernel
from cellcache.datasets.trace import Trace
from cellcache.evaluation.metrics.sums import Fills, Found, OriginUse, Served
from cellcache.evaluation.replay.server import is_storable, lifetimes, slices_touched
from cellcache.key_index import KeyIndex
from cellcache.placement.lookup import DECLINED, plain
from cellcache.placement.network import MACRO, ORIGIN, Network
from cellcache.placement.server import Server

_COPY = np.dtype([("validated", "f8"), ("lacking", "f8")])
"""When the origin last vouched for it, and its bytes that have yet to be fetched."""
_REVALIDATED, _REFETCHED = int(Found.REVALIDATED), int(Found.REFETCHED)
_UNSTORABLE = int(Found.UNSTORABLE)


class _Requests(NamedTuple):
    time: Floats
    changed_at: Floats
    lifetime: Floats
    """Under 0 if this server does not store the item."""
    size: Floats
    asked: Floats
    on_miss: Floats
    """The bytes that a miss fetches."""
    is_passed_on: Bools
    """Whether a miss leaves nothing in the cache."""
    held_share: Floats
    macro_holds: Bools
    own: Ints
    """The copy's entry at the user's own station, like the next two at theirs."""
    macro: Ints
    holder: Ints
    source: Ints
    """It is overwritten, as the next three are."""
    fetched: Floats
    requests: Ints
    found: Ints


class _Fills(NamedTuple):
    before: Ints
    time: Floats
    changed_at: Floats
    lifetime: Floats
    item_size: Floats
    target: Ints
    holder: Ints
    """Entries, like `target`; -1 for the origin."""
    checked_bytes: Floats
    """It is written for a check that finds its copy stale, and otherwise stays under 0."""


class History:
    """Each copy's age and each item's last change, for a log that may come in batches."""

    def __init__(self, items: int, start: float) -> None:
        """Copies that are held from the `start` are new then."""
        self._start, self._index = start, KeyIndex()
        self.copies = np.zeros(1, _COPY)
        self._asked_at, self._changed_at = np.full((2, items), -np.inf)

    def entries(self, station: Ints, item: Ints) -> Ints:
        """The places of some copies in `copies`."""
        known = self._index.entries
        entries = self._index.enter(pair_keys(station, item))
        self.copies = grown(self.copies, self._index.entries)
        self.copies["validated"][known : self._index.entries] = self._start
        return entries

    def latest_changes(self, trace: Trace, first: int) -> Floats:
        """For each request from row `first` on, when its item last changed.

        Changes are a Poisson process. Looking back from a request, the last one lies an
        exponential time ago, unless that is before the previous request.
        """
        expiry = trace.catalog.expiry
        changed_at = new_column(len(trace) - first, float, -np.inf)
        if expiry is None:
            return changed_at
        for rows in partitions(first, len(trace)):
            number = (np.arange(rows.start, rows.stop) + trace.expired + 1).astype(np.uint64)
            uniform = ((splitmix(number * GOLDEN_GAMMA) >> np.uint64(12)) + 0.5) / 2.0**52
            item, time = plain(trace.item[rows], np.int64), np.array(trace.time[rows])
            drawn = changed_at[rows.start - first : rows.stop - first]
            with np.errstate(divide="ignore"):
                drawn[:] = time + np.log(uniform) / expiry.change_rate[item]
            _keep_latest(item, time, self._asked_at, self._changed_at, drawn)
        return changed_at


def latest_changes(trace: Trace) -> Floats:
    """As in `History`, for a whole log. Every strategy meets these same changes."""
    return History(len(trace.catalog), 0).latest_changes(trace, 0)


@kernel
def _keep_latest(
    items: Ints, time: Floats, asked_at: Floats, latest: Floats, drawn: Floats
) -> None:
    for row, item in enumerate(items):
        if drawn[row] > asked_at[item]:
            latest[item] = drawn[row]
        asked_at[item] = time[row]
        drawn[row] = latest[item]


def with_origin_use(
    trace: Trace,
    network: Network,
    served: Served,
    fills: Fills,
    changed_at: Floats | None = None,
    history: History | None = None,
) -> tuple[Served, Fills]:
    """As they are once stale copies have been renewed.

    `changed_at` are the `latest_changes` of the served rows, and `history` is what came before.
    """
    server, first = network.server, served.first_row
    if server is None or served.origin is not None:
        return served, fills
    if changed_at is None:
        changed_at = (
            history.latest_changes(trace, first) if history else latest_changes(trace)[first:]
        )
    history = history or History(0, float(trace.time[min(first, len(trace) - 1)]))
    count, lifetime = len(served.source), lifetimes(trace.catalog)
    lifetime = np.where(is_storable(server, lifetime), lifetime, -1.0)
    source = new_column(count, np.int32)
    use = OriginUse(new_column(count, float), new_column(count, np.int32), new_column(count, "i1"))
    whole = _bytes_fetched_whole(trace.select(slice(first, None)), server)
    known = np.zeros(0, np.int64) if fills.item is None else np.argsort(fills.before, kind="stable")
    checked_bytes = np.full(len(fills.before), -1.0)
    for rows in partitions(first, first + count):
        own = slice(rows.start - first, rows.stop - first)
        source[own] = served.source[own]
        item, station = trace.item[rows], trace.station[rows]
        size = trace.catalog.size[item].astype(float)
        asked = trace.asked_bytes(rows, trace.catalog.size).astype(float)
        is_passed_on = np.full(len(item), not server.fetches_whole)
        if served.admission is not None:
            is_passed_on |= served.admission[own] == DECLINED
        is_passed_on &= trace.part is not None and trace.part[rows] >= 0
        is_missed = source[own] == ORIGIN
        requests = _Requests(
            time=np.array(trace.time[rows]),
            changed_at=np.array(changed_at[own]),
            lifetime=lifetime[item],
            size=size,
            asked=asked,
            on_miss=np.where(is_passed_on, asked, size if whole is None else whole[own]),
            is_passed_on=is_passed_on,
            held_share=np.array(
                ~is_missed if served.cached_share is None else served.cached_share[own], float
            ),
            macro_holds=np.array(
                np.zeros(len(item)) if served.macro_holds is None else served.macro_holds[own], bool
            ),
            own=history.entries(station, item),
            macro=history.entries(np.full_like(station, MACRO), item),
            holder=history.entries(np.where(is_missed, station, source[own]), item),
            source=source[own],
            fetched=use.fetched[own],
            requests=use.requests[own],
            found=use.found[own],
        )
        due = known[slice(*np.searchsorted(fills.before[known], [rows.start, rows.stop]))]
        filling = _filling(trace, fills.part(due), rows.start, lifetime, changed_at, history)
        _follow(requests, filling, history.copies, server.revalidates, bool(server.slice_bytes))
        checked_bytes[due] = filling.checked_bytes
    return _renewed(served, source, use), _without_needless_checks(fills, checked_bytes)


def _bytes_fetched_whole(trace: Trace, server: Server) -> Ints | None:
    """Under `slice`, those of the slices that each request touches."""
    if not (length := server.slice_bytes):
        return None
    _, first, count = slices_touched(trace, length)
    return np.minimum((first + count) * length, trace.catalog.size[trace.item]) - first * length


def _filling(
    trace: Trace,
    fills: Fills,
    first_row: int,
    lifetime: Floats,
    changed_at: Floats,
    history: History,
) -> _Fills:
    item = np.zeros(0, np.int64) if fills.item is None else fills.item
    time = np.array(trace.time[np.maximum(fills.before - 1, 0)])
    if trace.slots.seconds is not None:  # A plan is made at its slot's start.
        time = np.maximum(time, trace.slots.starts(trace.slot[fills.before]))
    holder = history.entries(np.maximum(fills.source, MACRO), item)
    is_check = fills.source == fills.station
    changes = np.full(len(item), -np.inf)
    changes[is_check] = _changes_before(trace, changed_at, fills.before[is_check], item[is_check])
    return _Fills(
        before=(fills.before - first_row).astype(np.int64),
        time=time,
        changed_at=changes,
        lifetime=lifetime[item],
        item_size=trace.catalog.size[item].astype(float),
        target=history.entries(fills.station, item),
        holder=np.where(fills.source == ORIGIN, -1, holder),
        checked_bytes=np.full(len(item), -1.0),
    )


def _changes_before(trace: Trace, changed_at: Floats, before: Ints, item: Ints) -> Floats:
    """Changes are drawn at requests, so a check goes by its item's next one, or else its last."""
    if not len(item):
        return np.zeros(0)
    first = len(trace) - len(changed_at)
    rows = first + np.flatnonzero(np.isin(trace.item[first:], item, kind="table"))
    keys = np.sort(pair_keys(trace.item[rows], rows))
    keys = np.concatenate([[-1], keys, [np.iinfo(np.int64).max]])
    place = np.searchsorted(keys, pair_keys(item, before))
    nearest = np.where(keys[place] >> 32 == item, keys[place], keys[place - 1])
    is_asked = nearest >> 32 == item
    return np.where(is_asked, changed_at[((nearest & 0xFFFFFFFF) - first) * is_asked], -np.inf)


def _renewed(served: Served, source: Ints, use: OriginUse) -> Served:
    def unless_fetched(column: Floats | None, instead: float) -> Floats | None:
        if column is None:
            return None
        return by_partition(
            lambda rows: np.where(use.found[rows] >= _REFETCHED, instead, column[rows]), len(source)
        )

    return replace(
        served,
        source=source,
        delay=unless_fetched(served.delay, np.nan),
        cached_share=unless_fetched(served.cached_share, 0),
        origin=use,
    )


def _without_needless_checks(fills: Fills, checked_bytes: Floats) -> Fills:
    is_stale = checked_bytes >= 0
    source = np.where(is_stale, ORIGIN, fills.source)
    fills = replace(fills, source=source, size=np.where(is_stale, checked_bytes, fills.size))
    return fills.part(fills.source != fills.station)


@kernel
def _follow(
    requests: _Requests, fills: _Fills, copies: NDArray[Any], revalidates: bool, sliced: bool
) -> None:
    done = 0
    for row in range(len(requests.time)):
        while done < len(fills.before) and fills.before[done] <= row:
            _fill(fills, done, copies, revalidates)
            done += 1
        if requests.lifetime[row] < 0:
            _miss(requests, row, copies)
            requests.found[row] = _UNSTORABLE
        elif requests.held_share[row] == 0:
            _miss(requests, row, copies)
        else:
            _use_copy(requests, row, copies, revalidates, sliced)


@helper
def _is_stale(copy: Any, now: float, lifetime: float) -> bool:
    return bool(lifetime <= 0 or now - copy["validated"] > lifetime)


@helper
def _fill(fills: _Fills, number: int, copies: NDArray[Any], revalidates: bool) -> None:
    target, holder, now = fills.target[number], fills.holder[number], fills.time[number]
    copy = copies[target]
    if holder < 0:
        copy["validated"], copy["lacking"] = now, 0.0
    elif holder != target:
        copies[target] = copies[holder]
    elif _is_stale(copy, now, fills.lifetime[number]):
        is_good = revalidates and not copy["validated"] < fills.changed_at[number] <= now
        fills.checked_bytes[number] = 0.0 if is_good else fills.item_size[number]
        copy["validated"] = now


@helper
def _miss(requests: _Requests, row: int, copies: NDArray[Any]) -> None:
    """A strategy may keep the item now, and then still has to fetch what did not come."""
    requests.source[row] = ORIGIN
    requests.fetched[row] = requests.on_miss[row]
    requests.requests[row] = 1
    copy = copies[requests.own[row]]
    copy["validated"] = requests.time[row]
    copy["lacking"] = requests.size[row]
    if not requests.is_passed_on[row]:
        copy["lacking"] -= requests.on_miss[row]
    if not requests.macro_holds[row]:
        copies[requests.macro[row]] = copies[requests.own[row]]


@helper
def _use_copy(
    requests: _Requests, row: int, copies: NDArray[Any], revalidates: bool, sliced: bool
) -> None:
    now, lifetime = requests.time[row], requests.lifetime[row]
    holder, macro = requests.holder[row], requests.macro[row]
    copy = copies[holder]
    fetched = requests.asked[row] * (1 - requests.held_share[row]) + copy["lacking"]
    count = int(requests.held_share[row] < 1) + int(copy["lacking"] > 0)
    copy["lacking"] = 0.0
    if _is_stale(copy, now, lifetime):
        # A cell asks the macro cache first, if that has the item.
        asked = macro if requests.macro_holds[row] else holder
        upper = copies[asked]
        is_outdated = not revalidates or requests.changed_at[row] > copy["validated"]
        if _is_stale(upper, now, lifetime):
            count += 1
            if revalidates and requests.changed_at[row] <= upper["validated"]:
                requests.found[row] = _REVALIDATED
            else:
                requests.found[row] = _REFETCHED
                fetched = requests.on_miss[row] if sliced else requests.size[row]
                upper["lacking"], count = requests.size[row] - fetched, 1
            upper["validated"] = now
        if requests.found[row] == _REFETCHED:
            requests.source[row] = ORIGIN
        elif is_outdated and asked != holder:
            requests.source[row] = MACRO
        copies[holder] = copies[asked]
    requests.fetched[row], requests.requests[row] = fetched, count
    if holder != requests.own[row]:
        copies[requests.own[row]] = copies[holder]
        if not requests.macro_holds[row]:
            copies[macro] = copies[holder]
