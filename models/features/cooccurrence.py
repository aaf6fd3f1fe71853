"""What other users asked for around the items that one user has just asked for.

There is no table of pairs of items. A bounded walk through the histories finds the evidence when
it is wanted, so its cost does not grow with the log and it is never out of date.
"""

import numpy as np

from cellcache.arrays import Floats, Ints, largest
from cellcache.compiled import kernel
from cellcache.datasets.trace import Trace
from cellcache.models.history import ListArrays, Lists
from cellcache.models.preferences.profiles import Profiles

OWN, OWN_LATELY, NEXT, NEAR, AROUND, NEIGHBOURS = range(6)
"""The kinds of evidence: the user's own requests for the item, and how lately; requests right after
the user's latest items, near them, and in the same stretch; requests by users with a like past."""
KINDS = 6

_OWN_REQUESTS = 5000
_CUES, _PLACES, _REACH = 24, 32, 20
_NEIGHBOUR_CUES, _NEIGHBOUR_PLACES, _NEIGHBOURS, _NEIGHBOUR_REQUESTS = 100, 64, 24, 500


class Cooccurrence:
    def __init__(self, past: Trace, profiles: Profiles) -> None:
        self._profiles = profiles
        self._requests = Lists()
        """Per item, the user of each request and its place in that user's history."""
        self._item_place = np.zeros(len(past.catalog), np.int32)
        self._user_place = np.zeros(len(past.user_ids), np.int32)
        most = _OWN_REQUESTS + _CUES * _PLACES * 2 * _REACH + _NEIGHBOURS * _NEIGHBOUR_REQUESTS
        self._found = np.zeros(most, np.int64)
        self._evidence = np.zeros((most, KINDS), np.float32)

    def add(self, items: Ints, users: Ints, places: Ints) -> None:
        """Take in requests, each with its place in its user's history."""
        self._requests.append(items, users, places)

    def evidence(self, user: int) -> tuple[Ints, Floats]:
        """The items of which there is some, and `[item, kind]`."""
        histories, requests = self._profiles.histories.arrays, self._requests.arrays
        others, overlap = np.zeros((2, _NEIGHBOUR_CUES * _NEIGHBOUR_PLACES))
        count = _overlaps(user, histories, requests, self._user_place, others, overlap)
        closest = largest(overlap[:count], _NEIGHBOURS)
        likeness = overlap[closest] ** 2
        neighbours = others[closest].astype(np.int64), likeness / max(likeness.sum(), 1e-30)
        scratch = self._item_place, self._found, self._evidence
        count = _gather(user, histories, requests, neighbours, scratch)
        evidence = self._evidence[:count].copy()
        self._evidence[:count] = 0
        return self._found[:count].copy(), evidence


@kernel
def _overlaps(
    user: int,
    histories: ListArrays,
    requests: ListArrays,
    place: Ints,
    others: Floats,
    overlap: Floats,
) -> int:
    """Fill in the users who share this one's latest items, and how much. Returns their number."""
    start, length, entries = histories
    item_start, item_length, item_entries = requests
    count = 0
    for back in range(min(length[user], _NEIGHBOUR_CUES)):
        cue = entries[start[user] + length[user] - 1 - back, 0]
        end, places = item_start[cue] + item_length[cue], min(item_length[cue], _NEIGHBOUR_PLACES)
        weight = 1 / ((back + 20) * np.sqrt(places + 3.0))
        for entry in range(end - places, end):
            other = item_entries[entry, 0]
            if other != user:
                if not place[other]:
                    others[count] = other
                    count += 1
                    place[other] = count
                overlap[place[other] - 1] += weight
    for k in range(count):
        place[int(others[k])] = 0
        overlap[k] /= np.sqrt(length[int(others[k])] + 20.0)
    return count


@kernel
def _gather(
    user: int,
    histories: ListArrays,
    requests: ListArrays,
    neighbours: tuple[Ints, Floats],
    scratch: tuple[Ints, Ints, Floats],
) -> int:
    """Fill in the items found and their evidence. Returns their number."""
    start, length, entries = histories
    item_start, item_length, item_entries = requests
    place, found, evidence = scratch
    count = 0

    def row_of(item: int) -> int:
        nonlocal count
        if not place[item]:
            found[count] = item
            count += 1
            place[item] = count
        return place[item] - 1

    latest = start[user] + length[user] - 1
    for back in range(min(length[user], _OWN_REQUESTS)):
        row = row_of(entries[latest - back, 0])
        evidence[row, OWN] += 1
        evidence[row, OWN_LATELY] += 1 / (back + 4)
    for back in range(min(length[user], _CUES)):
        cue = entries[latest - back, 0]
        end, places = item_start[cue] + item_length[cue], min(item_length[cue], _PLACES)
        around = 1 / (places + 2)
        near, after = around * 0.85**back, around * 0.5**back
        for entry in range(end - places, end):
            other = item_entries[entry, 0]
            at, other_end = start[other] + item_entries[entry, 1], start[other] + length[other]
            if other == user and latest - at < _CUES:
                continue
            for step in range(max(at - _REACH, start[other]), min(at + _REACH + 1, other_end)):
                if step != at:
                    row, closeness = row_of(entries[step, 0]), 1 / (abs(step - at) + 1)
                    evidence[row, AROUND] += around
                    evidence[row, NEAR] += near * closeness
                    evidence[row, NEXT] += after * closeness * closeness * (step > at)
    for k in range(len(neighbours[0])):
        end = start[neighbours[0][k]] + length[neighbours[0][k]]
        for entry in range(end - min(length[neighbours[0][k]], _NEIGHBOUR_REQUESTS), end):
            row = row_of(entries[entry, 0])
            evidence[row, NEIGHBOURS] += neighbours[1][k]
    for row in range(count):
        place[found[row]] = 0
    return count
