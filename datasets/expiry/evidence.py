"""What a cache's logged results show of its items.

A copy's age is the time since the cache last fetched or revalidated it. A hit shows that the
lifetime is longer than that age, and a stale copy that it is shorter. A miss shows something only
if it comes so soon after the last request that the copy cannot have been evicted.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, stable_order
from cellcache.datasets.readers.results import Result

# Copies count as safe from eviction for half the longest idle time after which four in five of
# at least ten were still there.
_KEPT_SHARE, _FEWEST_COPIES = 0.8, 10
_SAFE_IN_A_SHORT_LOG = 3600.0
_DOWNLOAD_SECONDS = 10.0
"""Requests that come while the first is still being fetched miss too."""
_FEWEST_ITEMS_FOR_A_THRESHOLD = 5
# An item shows beyond doubt that it is never stored, or that it expires, after so many misses.
_SURELY_UNSTORABLE, _SURELY_EXPIRING = 10, 3
_REQUESTS_OF_AN_ITEM_IN_DEMAND = 20


class Logged(NamedTuple):
    """Requests in time order."""

    time: Floats
    item: Ints
    result: Ints
    cache: Ints | None
    """Which real cache answered; None if there is one."""
    is_partial: Bools
    """Whether it asks for a range, or is conditional."""
    is_steered: Bools
    """Whether cellcache's own rules, purges and fills may have been at work."""


@dataclass(frozen=True)
class Observations:
    """The requests that have a result, each beside the earlier ones for its copy."""

    row: Ints
    item: Ints
    result: Ints
    age: Floats
    """NaN before the first fetch, like the next before the first request."""
    idle: Floats
    was_stored: Bools
    """Whether the request before it found a copy."""
    may_show_refusal: Bools
    """Whether it is a later request for a copy that no request has found so far."""
    is_partial: Bools
    is_steered: Bools

    @classmethod
    def of(cls, logged: Logged, software: str) -> Self:
        is_used = logged.result != Result.NONE
        if software == "squid":  # It passes these on, and stores nothing.
            is_used &= ~(logged.is_partial & (logged.result == Result.MISS))
        rows = np.flatnonzero(is_used)
        if logged.cache is not None:
            rows = rows[stable_order(logged.cache[rows])]
        rows = rows[stable_order(logged.item[rows])]
        time, item, result = logged.time[rows], logged.item[rows], logged.result[rows]
        is_first = np.diff(item, prepend=-1) != 0
        if logged.cache is not None:
            is_first |= np.diff(logged.cache[rows], prepend=-1) != 0
        first = _latest(is_first)
        is_found = _finds_copy(result)
        refreshed = _before(_latest((result != Result.HIT) & (result != Result.PASS)))
        found = _before(_latest(is_found))
        is_later = time - time[first] >= _DOWNLOAD_SECONDS
        by_copy = cls(
            row=rows,
            item=item,
            result=result,
            age=np.where(refreshed >= first, time - time[refreshed], np.nan),
            idle=np.where(is_first, np.nan, np.diff(time, prepend=0)),
            was_stored=~is_first & np.roll(is_found, 1),
            may_show_refusal=is_later & (found < first) & ~logged.is_steered[rows],
            is_partial=logged.is_partial[rows],
            is_steered=logged.is_steered[rows],
        )
        return by_copy._part(stable_order(rows))

    def before(self, row: int) -> Self:
        return self._part(slice(int(np.searchsorted(self.row, row))))

    def _part(self, chosen: slice | Ints) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))


class Evidence(NamedTuple):
    """By item."""

    oldest_hit: Floats
    """0 without one."""
    youngest_stale: Floats
    """Infinite without one."""
    mean_hit_age: Floats
    is_stored: Bools
    is_refused: Bools
    is_in_demand: Bools
    """Whether it is asked for so often under our rules that a guess must not keep it out."""
    has_lapsed: Bools
    """Whether it is in demand, and was refused too seldom to go by that."""
    sure_misses: int
    """How many misses are beyond doubt those of items that expire or are never stored."""


def names_staleness(result: Ints) -> bool:
    """Varnish, for one, logs a copy that has expired as a plain miss."""
    return bool(np.isin(result, (Result.REVALIDATED, Result.EXPIRED, Result.STALE)).any())


def gather_evidence(seen: Observations, items: int) -> Evidence:
    def count(chosen: Bools) -> Ints:
        return np.bincount(seen.item[chosen], minlength=items)

    is_found, has_age = _finds_copy(seen.result), ~np.isnan(seen.age)
    is_hit = (seen.result == Result.HIT) & has_age
    is_stale = is_found & (seen.result != Result.HIT) & has_age
    youngest_stale = _least(seen.item[is_stale], seen.age[is_stale], items)
    # Our own fills renew copies without a line in the log, so those may be younger than they seem.
    is_hit &= ~(seen.is_steered & (seen.age > youngest_stale[seen.item]))
    oldest_hit = np.zeros(items)
    np.maximum.at(oldest_hit, seen.item[is_hit], seen.age[is_hit])
    hits = count(is_hit)
    mean_hit_age = np.bincount(seen.item[is_hit], seen.age[is_hit], items) / np.maximum(hits, 1)

    is_soon = (seen.idle <= _safe_idle_time(seen)) & ~seen.is_steered
    is_early_miss = is_soon & (seen.result == Result.MISS)
    is_stored = count(is_found) > 0
    refusals = count(is_early_miss & seen.may_show_refusal)
    refusals -= _misses_before_storing(refusals, count(is_soon & seen.may_show_refusal & is_found))
    refusals[is_stored] = 0
    passes = count((seen.result == Result.PASS) & ~seen.is_steered)
    is_passed = ~is_stored & (passes > 0) & (passes >= count(seen.result == Result.MISS))
    sure_misses = refusals[refusals >= _SURELY_UNSTORABLE].sum()

    if not names_staleness(seen.result):
        # Another slice of a file misses although the file is there.
        has_vanished = is_early_miss & is_stored[seen.item] & ~seen.is_partial
        has_vanished &= (seen.age >= _DOWNLOAD_SECONDS) & ~seen.may_show_refusal
        youngest = _least(seen.item[has_vanished], seen.age[has_vanished], items)
        expires = youngest >= oldest_hit
        youngest_stale = np.where(expires, youngest, np.inf)
        vanished = count(has_vanished)
        sure_misses += vanished[expires & (np.minimum(vanished, hits) >= _SURELY_EXPIRING)].sum()
    is_refused = is_passed | (refusals > 0)
    is_in_demand = count(seen.is_steered) >= _REQUESTS_OF_AN_ITEM_IN_DEMAND
    has_lapsed = is_refused & is_in_demand & (refusals + passes < _SURELY_UNSTORABLE)
    return Evidence(
        oldest_hit=oldest_hit,
        youngest_stale=youngest_stale,
        mean_hit_age=mean_hit_age,
        is_stored=is_stored,
        is_refused=is_refused & ~has_lapsed,
        is_in_demand=is_in_demand,
        has_lapsed=has_lapsed,
        sure_misses=int(sure_misses),
    )


def _finds_copy(result: Ints) -> Bools:
    return (result >= Result.HIT) & (result <= Result.STALE)


def _latest(marks: Bools) -> Ints:
    """For each place, the last marked one up to it; or -1."""
    return np.maximum.accumulate(np.where(marks, np.arange(len(marks)), -1))


def _before(places: Ints) -> Ints:
    return np.append(-1, places)[:-1]


def _least(item: Ints, age: Floats, items: int) -> Floats:
    least = np.full(items, np.inf)
    np.minimum.at(least, item, age)
    return least


def _safe_idle_time(seen: Observations) -> float:
    """The seconds for which this cache keeps a copy that nobody asks for. -1 if it keeps none."""
    is_kept = _finds_copy(seen.result)
    is_judged = seen.was_stored & (is_kept | (seen.result == Result.MISS)) & ~seen.is_steered
    idle, is_kept = seen.idle[is_judged], is_kept[is_judged]
    if is_kept.all():
        return max(idle.max(initial=0) / 2, _SAFE_IN_A_SHORT_LOG) if len(idle) else -1.0
    octave = np.log2(1 + idle).astype(np.int64)
    copies, kept = np.bincount(octave), np.bincount(octave, is_kept)
    safe = np.flatnonzero((copies >= _FEWEST_COPIES) & (kept >= _KEPT_SHARE * copies))
    return float(idle[octave == safe[-1]].max()) / 2 if len(safe) else -1.0


def _misses_before_storing(early_misses: Ints, is_then_found: Ints) -> int:
    """How many early misses an item may have and yet be stored, as under nginx's `min_uses`.

    It is the most after which at least half of the items were found by their next early request.
    """
    found = np.bincount(early_misses, is_then_found > 0)
    missed_again = len(early_misses) - np.cumsum(np.bincount(early_misses))
    usual = np.flatnonzero((found >= _FEWEST_ITEMS_FOR_A_THRESHOLD) & (found >= missed_again))
    return int(usual[-1]) if len(usual) else 0
