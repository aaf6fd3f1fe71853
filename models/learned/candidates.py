"""Picks the items that are scored for each person, by a rough chance that they will be asked for.

    rough = r * own share + (1 - r) * (r if asked for before, else 1) * mixture

`r` is the share of the person's requests that are repeats. The mixture is of the chance by the
model's vectors, of what others asked for around the person's latest items, and of their genres.
A cell's strangers go the same way, with the cell's requests as their own.
"""

from typing import NamedTuple

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import helper, kernel
from cellcache.heap import PLACE, Heap, push, replace_least
from cellcache.models.learned.sequence import Log
from cellcache.models.learned.tables import NO_ROW

OWN, OWN_LATELY, NEXT, NEAR, AROUND, GENRE = range(6)
"""The kinds of evidence. The first two are the person's own requests. The next three are others'
requests right after the person's latest items, near them, and in the same stretch."""
KINDS = 6

# These are set by hand. The mixture only chooses candidates and starts the head off, so it need not
# be exact.
_BY_VECTORS = 0.45
_BY_NEAR = 0.25
_BY_GENRE = 0.1
_LEAST_CHANCE = 1e-7
_LEAST_REST = 0.02
_OWN_SPAN = 300
_OWN_LATELY_SPAN = 4
"""A person's request counts half as much as their latest when it lies so many back."""
_NEAR_FADING = 0.85
_NEXT_FADING = 0.5
"""What is left of a cue's evidence for each of the person's later requests."""

# These bound the work for one person.
_OWN_REQUESTS = 5000
_CUES = 20
_REACH = 16
_CANDIDATES_PER_PRECEDENT = 8
_MOST_PRECEDENTS = 64
_ITEMS_PER_GENRE = 32
GENRES = 16


class Askers(NamedTuple):
    """People, or the strangers of a cell, with what the search needs of each."""

    last_row: Ints
    is_person: Bools
    budget: Ints
    """The most candidates to keep."""
    repeats: Floats
    genre_rows: Ints
    """`[asker, GENRES]`: the latest request in each favourite genre, or `NO_ROW`."""
    genre_shares: Floats
    chances: Floats
    """`[asker, shortlist]`, by the vectors."""


class Candidates(NamedTuple):
    """One entry for each pair of an asker and an item, by asker."""

    asker: Ints
    item: Ints
    rough: Floats
    evidence: Floats
    """`[pair, kind]`, as shares of the asker's total."""
    rest: Floats
    """`[asker]`: the rough chance of any other item."""
    excluded: Floats
    """`[asker, shortlist]`: how far an item is not among those others."""


class _Found(NamedTuple):
    """The items met for one asker. The shortlist comes first."""

    place: Ints
    """By item, 1 + its position here, or 0."""
    item: Ints
    evidence: Floats
    rough: Floats


def find_candidates(
    log: Log, askers: Askers, shortlist: Ints, place: Ints, uses_own: bool, uses_sequence: bool
) -> Candidates:
    """`place` is scratch, zero for each item."""
    most = len(shortlist) + _OWN_REQUESTS + GENRES * _ITEMS_PER_GENRE
    most += _CUES * _MOST_PRECEDENTS * 2 * _REACH
    most = min(most, len(place))
    evidence = np.empty((most, KINDS), np.float32)
    found = _Found(place, np.empty(most, np.int64), evidence, np.empty(most))
    found.item[: len(shortlist)] = shortlist
    pairs = int(askers.budget.sum())
    out = Candidates(
        asker=np.empty(pairs, np.int64),
        item=np.empty(pairs, np.int64),
        rough=np.empty(pairs, np.float32),
        evidence=np.empty((pairs, KINDS), np.float32),
        rest=np.empty(len(askers.budget), np.float32),
        excluded=np.zeros(askers.chances.shape, np.float32),
    )
    heap = np.empty(askers.budget.max(initial=0), PLACE)
    place[shortlist] = 1 + np.arange(len(shortlist))
    pairs = _search(log, askers, uses_own, uses_sequence, found, np.empty(KINDS), heap, out)
    place[shortlist] = 0
    return out._replace(
        asker=out.asker[:pairs],
        item=out.item[:pairs],
        rough=out.rough[:pairs],
        evidence=out.evidence[:pairs],
    )


@kernel
def _search(
    log: Log,
    askers: Askers,
    uses_own: bool,
    uses_sequence: bool,
    found: _Found,
    totals: Floats,
    heap: Heap,
    out: Candidates,
) -> int:
    """Returns the number of pairs written."""
    shortlisted = askers.chances.shape[1]
    pairs = 0
    for asker in range(len(askers.budget)):
        found.evidence[:shortlisted] = 0
        count = shortlisted
        if uses_own or not askers.is_person[asker]:
            count = _add_own(log, askers, asker, found, count)
        if uses_sequence and askers.is_person[asker]:
            count = _add_neighbouring(log, askers, asker, found, count)
        count = _add_genres(log, askers, asker, found, count)
        _weigh(askers, asker, found, count, totals, out.excluded[asker])

        kept = 0
        for k in range(count):
            if kept < askers.budget[asker]:
                push(heap, kept, found.rough[k], found.item[k], k)
                kept += 1
            elif found.rough[k] > heap[0]["key"]:
                replace_least(heap, kept, found.rough[k], found.item[k], k)
        rest = 1.0
        for entry in range(kept):
            k = heap[entry]["entry"]
            out.asker[pairs] = asker
            out.item[pairs] = found.item[k]
            out.rough[pairs] = found.rough[k]
            for kind in range(KINDS):
                out.evidence[pairs, kind] = found.evidence[k, kind] / totals[kind]
            if k < shortlisted:
                out.excluded[asker, k] = 1
            rest -= found.rough[k]
            pairs += 1
        out.rest[asker] = max(rest, _LEAST_REST)
        for k in range(shortlisted, count):
            found.place[found.item[k]] = 0
    return pairs


@helper
def _meet(found: _Found, count: int, item: int) -> int:
    """Give `item` a place if it has none. Returns the new count."""
    if found.place[item]:
        return count
    found.item[count] = item
    found.evidence[count] = 0
    found.place[item] = count + 1
    return count + 1


@helper
def _add_own(log: Log, askers: Askers, asker: int, found: _Found, count: int) -> int:
    row = askers.last_row[asker]
    is_person = askers.is_person[asker]
    for back in range(_OWN_REQUESTS if is_person else min(8 * askers.budget[asker], _OWN_REQUESTS)):
        if row == NO_ROW:
            break
        count = _meet(found, count, log[row]["item"])
        k = found.place[log[row]["item"]] - 1
        found.evidence[k, OWN] += 1 / (back + _OWN_SPAN)
        found.evidence[k, OWN_LATELY] += 1 / (back + _OWN_LATELY_SPAN)
        row = log[row]["user_before"] if is_person else log[row]["cell_before"]
    return count


@helper
def _add_neighbouring(log: Log, askers: Askers, asker: int, found: _Found, count: int) -> int:
    """What was asked for before and after earlier requests for the person's latest items."""
    precedents = min(askers.budget[asker] // _CANDIDATES_PER_PRECEDENT + 1, _MOST_PRECEDENTS)
    cue = askers.last_row[asker]
    for back in range(_CUES):
        if cue == NO_ROW:
            break
        near = _NEAR_FADING**back
        after = _NEXT_FADING**back
        precedent = log[cue]["item_before"]
        for _ in range(precedents):
            if precedent == NO_ROW:
                break
            for is_later in range(2):
                row = precedent
                for step in range(_REACH):
                    row = log[row]["user_after"] if is_later else log[row]["user_before"]
                    if row == NO_ROW:
                        break
                    count = _meet(found, count, log[row]["item"])
                    k = found.place[log[row]["item"]] - 1
                    closeness = 1 / (step + 2)
                    found.evidence[k, AROUND] += 1
                    found.evidence[k, NEAR] += near * closeness
                    found.evidence[k, NEXT] += after * closeness * closeness * is_later
            precedent = log[precedent]["item_before"]
        cue = log[cue]["user_before"]
    return count


@helper
def _add_genres(log: Log, askers: Askers, asker: int, found: _Found, count: int) -> int:
    for genre in range(GENRES):
        row = askers.genre_rows[asker, genre]
        for _ in range(_ITEMS_PER_GENRE):
            if row == NO_ROW:
                break
            count = _meet(found, count, log[row]["item"])
            k = found.place[log[row]["item"]] - 1
            found.evidence[k, GENRE] += askers.genre_shares[asker, genre]
            row = log[row]["genre_before"]
    return count


@helper
def _weigh(
    askers: Askers, asker: int, found: _Found, count: int, totals: Floats, excluded: Floats
) -> None:
    """Write each item's rough chance, and the `totals` of the evidence."""
    # A total starts as if there were a little more evidence, so that scant evidence counts less.
    totals[:] = 0.05
    totals[NEAR] = 2.0
    totals[AROUND] = 50.0
    for k in range(count):
        for kind in range(KINDS):
            totals[kind] += found.evidence[k, kind]
    repeats = askers.repeats[asker]
    chances = askers.chances[asker]
    # What is left of the mixture stands for the items that were not met.
    mixture = 1 - _BY_VECTORS - _BY_NEAR - _BY_GENRE
    for k in range(count):
        evidence = found.evidence[k]
        rough = _BY_NEAR * evidence[NEAR] / totals[NEAR]
        rough += _BY_GENRE * evidence[GENRE] / totals[GENRE]
        if k < len(chances):
            rough += _BY_VECTORS * chances[k]
        if evidence[OWN] > 0 and askers.is_person[asker]:
            rough *= repeats
            if k < len(chances):
                excluded[k] = 1 - repeats
        found.rough[k] = rough
        mixture += rough
    for k in range(count):
        own = repeats * found.evidence[k, OWN] / totals[OWN]
        found.rough[k] = own + (1 - repeats) * found.rough[k] / mixture + _LEAST_CHANCE
