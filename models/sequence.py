"""What usually follows a request, judged by what followed earlier requests for the same item.

There is no table of pairs of items. A bounded walk along links between rows finds the evidence,
so its cost does not grow with the log and it is never out of date.
"""

from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cellcache.arrays import Floats, Ints
from cellcache.compiled import helper, kernel
from cellcache.datasets.trace import Trace
from cellcache.models.history import grown

REACH, REACH_SECONDS = 6, 1800.0
"""An item follows a request if it is among its user's next so many, within this time."""
MOST_FOLLOWERS = 8
EVIDENCE = (
    *("share", "support", "context_share", "context_support", "own_share", "own_support"),
    *("closeness", "asked_lately"),
)
"""The share of earlier requests that the item followed, and their number: of all, of those that
came after the same item as this one, and of this user's. Then how soon it followed, and how lately
this user has asked for it."""

_PRECEDENTS, _FADING = 24, 0.93
_LEAST_SHARE = 0.06
_OWN_REQUESTS = 100
_SAME_ITEM, _USER_BEFORE, _USER_AFTER = range(3)
_NO_ROW = -1


class Followers(NamedTuple):
    """One entry per request and item that may follow it, in the order of the requests."""

    row: Ints
    item: Ints
    evidence: Floats
    """`[entry, kind]`, as `EVIDENCE` names them."""


class Sequences:
    def __init__(self, past: Trace) -> None:
        self.past = past.head(0)
        self._links = np.zeros((0, 3), np.int32)
        """Per row: the row before it with its item, and its user's rows before and after it."""
        self._latest = [
            np.full(len(ids), _NO_ROW, np.int32) for ids in (past.catalog, past.user_ids)
        ]
        self._place = np.zeros(len(past.catalog), np.int32)
        self.observe(past)

    def observe(self, past: Trace) -> None:
        first, self.past = len(self.past), past
        self._links = grown(self._links, len(past))
        self._item, self._time = _frozen(past.item, np.int32), _frozen(past.time, np.float64)
        self._user = _frozen(past.user, np.int32)
        _link(self._item, self._user, first, self._links, *self._latest)

    def apart(self) -> Self:
        """A copy for another thread, which answers for the rows so far."""
        other = copy(self)
        other._place = np.zeros_like(self._place)
        return other

    def followers(self, rows: Ints) -> Followers:
        """For each of `rows`, from the requests up to that row alone."""
        entries = len(rows) * MOST_FOLLOWERS
        evidence = np.empty((entries, len(EVIDENCE)), np.float32)
        found = Followers(np.empty(entries, np.int64), np.empty(entries, np.int64), evidence)
        log = self._item, self._user, self._time, self._links
        count = _find_followers(rows.astype(np.int64), log, self._place, found)
        return Followers(found.row[:count], found.item[:count], evidence[:count])

    def waits(self, followers: Followers) -> Floats:
        """The seconds until each item did follow its request. Infinite if it has not."""
        waits, later = np.full(len(followers.row), np.inf), followers.row
        for _ in range(REACH):
            later = np.where(later == _NO_ROW, _NO_ROW, self._links[later, _USER_AFTER])
            later[later >= len(self.past)] = _NO_ROW  # A copy shares links that grow.
            wait = self._time[later] - self._time[followers.row]
            came = (later != _NO_ROW) & (self._item[later] == followers.item)
            waits = np.where(came & (wait <= REACH_SECONDS), np.minimum(waits, wait), waits)
        return waits


def _frozen(column: Ints | Floats, dtype: type) -> NDArray[Any]:
    """A read-only view: numba would compile once for those and once for writable arrays."""
    view: NDArray[Any] = np.ascontiguousarray(column, dtype).view()
    view.flags.writeable = False
    return view


@kernel
def _link(item: Ints, user: Ints, first: int, links: Ints, of_item: Ints, of_user: Ints) -> None:
    for row in range(first, len(item)):
        before = of_user[user[row]]
        links[row, _SAME_ITEM], links[row, _USER_BEFORE] = of_item[item[row]], before
        links[row, _USER_AFTER] = _NO_ROW
        if before != _NO_ROW:
            links[before, _USER_AFTER] = row
        of_item[item[row]] = of_user[user[row]] = row


_Log = tuple[Ints, Ints, Floats, Ints]


@kernel(allocates=True, nogil=True)
def _find_followers(rows: Ints, log: _Log, place: Ints, out: Followers) -> int:
    """Returns the number of entries written. `place` is scratch, all zero."""
    item, _, _, links = log
    found, counted_for = np.zeros((2, _PRECEDENTS * REACH), np.int64)
    sums, support = np.zeros((_PRECEDENTS * REACH, 5)), np.zeros(3)
    written = 0
    for row in rows:
        count = _count_followers(row, log, place, found, counted_for, sums, support)
        earlier = links[row, _USER_BEFORE]
        for back in range(_OWN_REQUESTS if count else 0):
            if earlier == _NO_ROW:
                break
            if place[item[earlier]]:
                sums[place[item[earlier]] - 1, 4] += 1 / (back + 2)
            earlier = links[earlier, _USER_BEFORE]
        for k in range(count):
            place[found[k]] = 0
        for _ in range(min(count, MOST_FOLLOWERS)):
            best = 0
            for k in range(count):
                if sums[k, 0] + sums[k, 1] > sums[best, 0] + sums[best, 1]:
                    best = k
            if sums[best, 0] < _LEAST_SHARE * support[0]:
                break
            out.row[written], out.item[written] = row, found[best]
            evidence = out.evidence[written]
            for kind in range(3):
                evidence[2 * kind] = sums[best, kind] / (support[kind] + 0.5)
                evidence[2 * kind + 1] = support[kind]
            evidence[6], evidence[7] = sums[best, 3] / sums[best, 0], sums[best, 4]
            sums[best, 0] = sums[best, 1] = -1
            written += 1
    return written


@helper
def _count_followers(
    row: int, log: _Log, place: Ints, found: Ints, counted_for: Ints, sums: Floats, support: Floats
) -> int:
    """Sum what followed the latest requests for the row's item. Returns how many items did."""
    item, user, time, links = log
    count, weight, precedent, context = 0, 1.0, row, links[row, _USER_BEFORE]
    support[:] = 0
    for _ in range(_PRECEDENTS):
        precedent = links[precedent, _SAME_ITEM]
        if precedent == _NO_ROW:
            break
        before, later = links[precedent, _USER_BEFORE], precedent
        is_alike = min(before, context) != _NO_ROW and item[before] == item[context]
        weights = (weight, weight * is_alike, weight * (user[precedent] == user[row]))
        for kind in range(3):
            support[kind] += weights[kind]
        for step in range(REACH):
            later = links[later, _USER_AFTER]
            if later == _NO_ROW or later > row or time[later] - time[precedent] > REACH_SECONDS:
                break
            if item[later] == item[row]:
                continue
            if not place[item[later]]:
                found[count], counted_for[count], sums[count] = item[later], _NO_ROW, 0
                count += 1
                place[item[later]] = count
            k = place[item[later]] - 1
            if counted_for[k] != precedent:
                counted_for[k] = precedent
                for kind in range(3):
                    sums[k, kind] += weights[kind]
                sums[k, 3] += weight / (step + 1)
        weight *= _FADING
    return count
