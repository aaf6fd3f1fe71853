"""What usually follows a request, judged by what followed earlier requests for the same item.

There is no table of pairs of items. A bounded walk along links between rows finds the evidence,
so its cost does not grow with the log and it is never out of date.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache.arrays import Floats, Ints
from cellcache.compiled import helper, kernel
from cellcache.models.learned.tables import NO_ROW

_LINKS = (
    *("item_before", "user_before", "cell_before", "genre_before"),
    *("item_after", "user_after", "item_in_cell_after"),
)
REQUEST = np.dtype([("time", "f8"), *((x, "i4") for x in ("item", "user", *_LINKS))], align=True)
"""A request, with the rows of the requests before and after it for the same item, user, etc."""
Log = NDArray[Any]

REACH = 6
REACH_SECONDS = 1800.0
"""An item follows a request if it is among its user's next `REACH`, within the usual timeout of a
web session."""
EVIDENCE = (
    *("share", "support", "context_share", "context_support", "own_share", "own_support"),
    *("closeness", "asked_lately", "usual_wait", "wait_spread"),
)
"""The share of earlier requests that the item followed, and their number: of all, of those that
came after the same item as this one, and of this user's. Then within how few requests it followed,
and how lately this user has asked for it. Last the geometric mean of its waits in seconds, and the
standard deviation of their logarithms."""
SHORTEST_WAIT = 1 / 256
"""In seconds. A log's clock may not tell two requests apart, and 0 has no logarithm."""

# These bound the work for one request. They were set on the two web logs' validation phases.
_MOST_FOLLOWERS = 8
_PRECEDENTS = 24
_FADING = 0.93
_LEAST_SHARE = 0.06
_OWN_REQUESTS = 100


class Followers(NamedTuple):
    """One entry per request and item that may follow it, in the order of the requests."""

    row: Ints
    item: Ints
    evidence: Floats
    """`[entry, kind]`, as `EVIDENCE` names them."""


def histories(log: Log, last_rows: Ints, length: int) -> Ints:
    """`[person, back]`: the rows of a user's requests from each of `last_rows` back, or -1."""
    rows = np.full((len(last_rows), length), NO_ROW, np.int64)
    _walk_back(log, last_rows.astype(np.int64), rows)
    return rows


@kernel
def _walk_back(log: Log, last_rows: Ints, rows: Ints) -> None:
    for person in range(len(last_rows)):
        row = last_rows[person]
        for back in range(rows.shape[1]):
            if row == NO_ROW:
                break
            rows[person, back] = row
            row = log[row]["user_before"]


def followers_of(log: Log, rows: Ints, place: Ints) -> Followers:
    """For each of `rows`, from the requests up to that row alone. `place` is zero for each item."""
    entries = len(rows) * _MOST_FOLLOWERS
    evidence = np.empty((entries, len(EVIDENCE)), np.float32)
    found = Followers(np.empty(entries, np.int64), np.empty(entries, np.int64), evidence)
    count = _find_followers(rows.astype(np.int64), log, place, found)
    return Followers(found.row[:count], found.item[:count], evidence[:count])


def waits(log: Log, followers: Followers) -> Floats:
    """The seconds until each item did follow its request. Infinite if it has not."""
    soonest = np.full(len(followers.row), np.inf)
    later = followers.row
    for _ in range(REACH):
        later = np.where(later == NO_ROW, NO_ROW, log["user_after"][later])
        wait = log["time"][later] - log["time"][followers.row]
        came = (later != NO_ROW) & (log["item"][later] == followers.item)
        soonest = np.where(came & (wait <= REACH_SECONDS), np.minimum(soonest, wait), soonest)
    return soonest


@kernel(allocates=True)
def _find_followers(rows: Ints, log: Log, place: Ints, out: Followers) -> int:
    """Returns the number of entries written. `place` is scratch, all zero."""
    found, counted_for = np.zeros((2, _PRECEDENTS * REACH), np.int64)
    sums = np.zeros((_PRECEDENTS * REACH, 7))
    support = np.zeros(3)
    written = 0
    for row in rows:
        count = _count_followers(row, log, place, found, counted_for, sums, support)
        earlier = log[row]["user_before"]
        for back in range(_OWN_REQUESTS if count else 0):
            if earlier == NO_ROW:
                break
            if place[log[earlier]["item"]]:
                sums[place[log[earlier]["item"]] - 1, 4] += 1 / (back + 2)
            earlier = log[earlier]["user_before"]
        for k in range(count):
            place[found[k]] = 0
        for _ in range(min(count, _MOST_FOLLOWERS)):
            best = 0
            for k in range(count):
                if sums[k, 0] + sums[k, 1] > sums[best, 0] + sums[best, 1]:
                    best = k
            if sums[best, 0] < _LEAST_SHARE * support[0]:
                break
            out.row[written] = row
            out.item[written] = found[best]
            evidence = out.evidence[written]
            for kind in range(3):
                evidence[2 * kind] = sums[best, kind] / (support[kind] + 0.5)
                evidence[2 * kind + 1] = support[kind]
            evidence[6] = sums[best, 3] / sums[best, 0]
            evidence[7] = sums[best, 4]
            mean = sums[best, 5] / sums[best, 0]
            evidence[8] = np.exp(mean)
            evidence[9] = np.sqrt(max(sums[best, 6] / sums[best, 0] - mean**2, 0.0))
            sums[best, 0] = sums[best, 1] = -1
            written += 1
    return written


@helper
def _count_followers(
    row: int, log: Log, place: Ints, found: Ints, counted_for: Ints, sums: Floats, support: Floats
) -> int:
    """Sum what followed the latest requests for the row's item. Returns how many items did."""
    count = 0
    weight = 1.0
    precedent = row
    context = log[row]["user_before"]
    support[:] = 0
    for _ in range(_PRECEDENTS):
        precedent = log[precedent]["item_before"]
        if precedent == NO_ROW:
            break
        before = log[precedent]["user_before"]
        is_alike = min(before, context) != NO_ROW and log[before]["item"] == log[context]["item"]
        is_own = log[precedent]["user"] == log[row]["user"]
        weights = (weight, weight * is_alike, weight * is_own)
        for kind in range(3):
            support[kind] += weights[kind]
        later = precedent
        for step in range(REACH):
            later = log[later]["user_after"]
            if later == NO_ROW or later > row:
                break
            wait = log[later]["time"] - log[precedent]["time"]
            if wait > REACH_SECONDS:
                break
            item = log[later]["item"]
            if item == log[row]["item"]:
                continue
            if not place[item]:
                found[count] = item
                counted_for[count] = NO_ROW
                sums[count] = 0
                count += 1
                place[item] = count
            k = place[item] - 1
            if counted_for[k] != precedent:
                counted_for[k] = precedent
                for kind in range(3):
                    sums[k, kind] += weights[kind]
                sums[k, 3] += weight / (step + 1)
                log_wait = np.log(max(wait, SHORTEST_WAIT))
                sums[k, 5] += weight * log_wait
                sums[k, 6] += weight * log_wait**2
        weight *= _FADING
    return count
