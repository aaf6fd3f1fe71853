"""A part of a log as a log of its own, without the users and items that it has no use for."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.columns import looked_up
from cellcache.datasets.labels import count_codes, first_rows
from cellcache.datasets.trace import FEW, Trace

_SILENCE_SHARE, _SILENCE_GAPS = 0.05, 20


class Renumbering(NamedTuple):
    """For each new code, the old one; -1 where there was none."""

    users: Ints
    items: Ints


@dataclass(frozen=True)
class Renumbered:
    trace: Trace
    codes: Renumbering


def by_first_request(codes: Ints, kinds: int) -> Ints:
    """The codes that occur, in the order of their first rows."""
    first = first_rows(codes, kinds)
    used = np.flatnonzero(first < len(codes))
    return used[np.argsort(first[used])]


def new_codes(old_codes: Ints, kinds: int) -> Ints:
    """For each of so many old codes, its place among `old_codes`, or -1."""
    places = np.full(kinds, -1, np.int32)
    places[old_codes] = np.arange(len(old_codes))
    return places


def renumbered(trace: Trace, items: Ints | None = None) -> Renumbered:
    """With the users who make a request, and with these `items` alone or else with all."""
    users, catalog = by_first_request(trace.user, len(trace.user_ids)), trace.catalog
    user = looked_up(new_codes(users, len(trace.user_ids)), trace.user)
    trace = replace(trace, user=user, user_ids=trace.user_ids.take(users))
    if items is not None:
        item = looked_up(new_codes(items, len(catalog)), trace.item)
        trace = replace(trace, item=item, catalog=catalog.part(items))
    return Renumbered(
        trace, Renumbering(users, np.arange(len(catalog)) if items is None else items)
    )


def with_requested_items(trace: Trace) -> Renumbered:
    """Each item is known from its first request on."""
    own = renumbered(trace, by_first_request(trace.item, len(trace.catalog)))
    known_from = first_rows(own.trace.item, len(own.codes.items)).astype(np.int64) + 1
    catalog = replace(own.trace.catalog, known_from=known_from)
    return replace(own, trace=replace(own.trace, catalog=catalog))


def without_expired(trace: Trace, seconds: float, held: Ints, newest: int = 0) -> Renumbered | None:
    """The requests from `seconds` before the bulk of the `newest` on; None if that is all of them.

    An item stays if one of them is for it, if it is `held`, or if it has a release time.
    """
    end = _end_of_bulk(trace.time[-max(newest, 2 * FEW + 1) :], seconds)
    if not (first := int(np.searchsorted(trace.time, end - seconds))):
        return None
    kept, catalog = trace.tail(first), trace.catalog
    stays = (count_codes(kept.item, len(catalog)) > 0) | ~np.isnan(catalog.release)
    stays[held] = True
    return renumbered(kept, np.flatnonzero(stays))


def _end_of_bulk(time: Floats, kept_seconds: float) -> float:
    """The last request that follows the middle one without a long silence between them.

    A silence is long if it is both a twentieth of the kept period and twenty usual gaps.
    """
    middle = (len(time) - 1) // 2
    gaps = np.diff(time[middle:])
    if not len(gaps):
        return float(time[-1])
    longest = max(_SILENCE_SHARE * kept_seconds, _SILENCE_GAPS * float(np.median(gaps)))
    silences = np.flatnonzero(gaps > longest)
    return float(time[middle + silences[0]] if len(silences) else time[-1])
