"""Makes training examples of a snapshot and the requests that came after it."""

from collections import deque
from functools import partial

import numpy as np

from cellcache.arrays import Floats, Ints, locate, pair_keys, sums_by
from cellcache.datasets.trace import Trace
from cellcache.models.learned.heads import Examples
from cellcache.models.learned.model import COMING, HORIZONS, SLOT_HEADS, STEADY, poisson_deviance
from cellcache.models.learned.snapshot import ANY_OTHER, Cases, Snapshot, askers_of

# These are set by hand for the reasons given, and were not searched.
_LONG_RUN = 1 / 16
"""How far the typical later slot is averaged, as a multiple of the scale: a tenth of the training
phase or so, which is how long the weights stand."""
_LONG_RUNS_AT_ONCE = 8
"""It bounds the snapshots that wait in memory."""
_UNASKED_PER_ASKED = 3
_MOST_ASKED = 2000
"""A snapshot gives about so many cases that were asked for, and three times as many others."""
_BURST_POWER = 0.3
"""One person's n requests are far from independent, so each counts n to the minus this."""
_FOLLOWED_WEIGHT = 0.1
"""Of a followed person's request for the strangers' head, which else has none where all are
followed."""


class SlotExamples:
    def __init__(self, seed: int, scale: float) -> None:
        self.by_head = {
            head: [Examples(partial(poisson_deviance, horizon), scale / 2) for horizon in HORIZONS]
            for head in SLOT_HEADS
        }
        self._seed = seed
        self._long_run = scale * _LONG_RUN
        self._waiting: deque[tuple[Snapshot, int]] = deque()
        """For their long run, which starts at that row."""
        self._last_waiting = -np.inf

    def wants_long_run(self, row: int) -> bool:
        """Whether a snapshot at `row` will also be judged by the slots after the next."""
        return row - self._last_waiting >= self._long_run / _LONG_RUNS_AT_ONCE

    def gather(self, snapshot: Snapshot, later: Trace, weight: float = 1.0) -> None:
        """`later` ends with the slots that the snapshot stood for."""
        self._judge(snapshot, COMING, later, snapshot.row, weight)
        if self.wants_long_run(snapshot.row):
            self._waiting.append((snapshot, len(later)))
            self._last_waiting = snapshot.row
        self._judge_waiting(later, self._long_run)

    def close(self, past: Trace) -> None:
        """Judge the waiting snapshots early, so that even a short review trains the long run."""
        self._judge_waiting(past, self._long_run / 4)

    def _judge_waiting(self, later: Trace, requests: float) -> None:
        while self._waiting and self._waiting[0][1] + requests <= len(later):
            snapshot, since = self._waiting.popleft()
            self._judge(snapshot, STEADY, later, since, 1.0)

    def _judge(
        self, snapshot: Snapshot, horizon: int, later: Trace, since: int, weight: float
    ) -> None:
        """By the requests from row `since` on, for the items that the snapshot could know of."""
        is_known = later.item[since:] < later.catalog.known_before(snapshot.row)
        user, item, station = (x[since:][is_known] for x in (later.user, later.item, later.station))
        asker = askers_of(snapshot.users, snapshot.station, user, station)
        requests = np.bincount(asker, minlength=len(snapshot.station)).astype(float)
        random = np.random.default_rng([self._seed, snapshot.row, horizon])

        def add(head: str, cases: Cases, exposure: Floats | float, events: Floats) -> None:
            arrays = _sampled(
                cases.features, cases.guess * exposure * weight, events * weight, random
            )
            self.by_head[head][horizon].add(arrays, snapshot.row)

        slots = 1 + np.float64(np.count_nonzero(np.diff(later.slot[since:])))
        if horizon == COMING:
            add("volume", snapshot.volumes, slots, requests)
        else:
            add("volume", snapshot.volumes, 1, requests / slots)

        _, person, burst = np.unique(user, return_inverse=True, return_counts=True)
        counts = burst[person] ** -_BURST_POWER
        as_strangers = counts * np.where(asker < len(snapshot.users), _FOLLOWED_WEIGHT, 1)
        place = locate(snapshot.pool, item) % (len(snapshot.pool) + 1)
        events = sums_by(place, as_strangers, len(snapshot.pool) + 1)
        add("stranger", snapshot.strangers, as_strangers.sum(), events)

        choices = snapshot.choices
        is_scored = locate(choices.askers, asker) >= 0
        if is_scored.any():
            case = _cases_of(choices.asker, choices.item, asker[is_scored], item[is_scored])
            events = sums_by(case, counts[is_scored], len(choices.item))
            exposure = sums_by(asker, counts, len(requests))[choices.asker]
            add("person", choices.cases, exposure, events)


def _cases_of(case_asker: Ints, case_item: Ints, asker: Ints, item: Ints) -> Ints:
    """Each request's case: that of its item, or else its asker's case for any other."""
    keys = pair_keys(case_asker, case_item + 1)
    order = np.argsort(keys)
    place = locate(keys[order], pair_keys(asker, item + 1))
    other = locate(keys[order], pair_keys(asker, np.full(len(asker), ANY_OTHER + 1)))
    return order[np.where(place >= 0, place, other)]


def _sampled(
    features: Floats, exposure: Floats, events: Floats, random: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """The cases that were asked for, and a weighted sample of the many others."""
    asked = np.float64(np.count_nonzero(events))
    thinning = min(_MOST_ASKED / max(asked, 1), 1)
    chance = np.sqrt(exposure)
    chance *= _UNASKED_PER_ASKED * (asked + 2) / max(chance.sum(), 1e-30)
    chance = np.where(events > 0, 1, np.minimum(chance, 1))
    # Cases with many requests are few and matter most, so thinning spares them.
    chance = np.minimum(chance * thinning * np.maximum(np.maximum(events, exposure), 1), 1)
    kept = np.flatnonzero((random.random(len(chance)) < chance) & (exposure > 0))
    exposure, events = ((x[kept] / chance[kept]).astype(np.float32) for x in (exposure, events))
    return features[kept].astype(np.float16), exposure, events
