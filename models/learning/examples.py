"""Makes training examples of a snapshot and the requests that came after it."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, locate, pair_keys
from cellcache.datasets.trace import Trace
from cellcache.models.features import cooccurrence
from cellcache.models.features.named import Features, stack
from cellcache.models.features.persons import Persons
from cellcache.models.features.snapshot import Snapshot, user_features
from cellcache.models.learning.datasets import (
    NEGATIVES,
    POSITIVES,
    ChoiceDataset,
    CountDataset,
    RateDataset,
)

_NEXT_SLOT, _LONG_RUN = np.eye(2, dtype=np.float32)
_ONLY_OUTPUT = np.ones(1, np.float32)
_MOST_PER_CASE, _MOST_PER_SNAPSHOT = 12, 200
_HORIZON, _LONG_RUN_STRIDE = 1 / 16, 1 / 256
"""As multiples of the scale: how far the long run reaches, and how often it makes examples."""
_KEPT_PAIRS = 300_000
_UNASKED_PER_ASKED = 3


@dataclass(frozen=True)
class _Choice:
    """A pool as one chooser sees it, and the output that forecasts the choice."""

    row: int
    features: Features
    prior: Floats
    proposal: Floats
    output: Floats

    def record(self, dataset: CountDataset, asked: Ints, count: int, weight: float) -> None:
        """Add `count` examples: some of the `asked` positions, then negatives drawn by proposal."""
        random = np.random.default_rng([dataset.seed, self.row, len(asked)])
        cumulative = np.cumsum(self.proposal, dtype=float)
        # One negative from each equal slice of the proposal: less noise than independent draws.
        points = (np.arange(NEGATIVES) + random.random((count, NEGATIVES))) * (
            cumulative[-1] / NEGATIVES
        )
        negatives = np.minimum(np.searchsorted(cumulative, points), len(cumulative) - 1)
        drawn = np.hstack([np.resize(random.permutation(asked), (count, POSITIVES)), negatives])
        features = stack(self.features).T[drawn].astype(np.float16)
        offset = np.log(self.prior[drawn] / self.proposal[drawn], dtype=np.float32)
        dataset.add((features, offset, np.tile(self.output, (count, 1))), weight / count, self.row)


class ExampleCollector:
    def __init__(self, seed: int, scale: float) -> None:
        self.datasets: dict[str, CountDataset] = {
            "load": RateDataset(seed, scale / 2),
            "cell": ChoiceDataset(seed, scale / 2),
            "person": ChoiceDataset(seed, scale / 2),
            "habit": RateDataset(seed, scale / 2, _KEPT_PAIRS),
        }
        self._horizon, self._stride = scale * _HORIZON, scale * _LONG_RUN_STRIDE
        self._waiting: deque[tuple[int, Callable[[Trace], None]]] = deque()
        """A row, and what makes examples of the long run from there on."""
        self._last_waiting = -np.inf

    def gather(self, snapshot: Snapshot, later: Trace) -> None:
        """Call it before the snapshot's state takes in the rows that `later` adds."""
        rows = slice(snapshot.row, len(later))
        known = later.item[rows] < later.catalog.known_before(snapshot.row)
        user, item, station = (c[rows][known] for c in (later.user, later.item, later.station))
        place, position = locate(snapshot.pool, item), locate(snapshot.users, user)
        case = np.where(position >= 0, position, len(snapshot.users) + station)
        self._gather_loads(snapshot, case, place >= 0, _slots(later, snapshot.row))
        broad = snapshot.prior**0.75
        broad /= broad.sum()
        self._gather_choices(snapshot, case[place >= 0], place[place >= 0], broad)
        self._gather_pairs(snapshot.persons, _NEXT_SLOT, snapshot.row, later)
        if snapshot.row - self._last_waiting >= self._stride:
            self._wait_for_long_run(snapshot, later, broad)
        self._judge_waiting(later, self._horizon)

    def close(self, past: Trace) -> None:
        """Judge the waiting snapshots early, so that even a short review trains the long run."""
        self._judge_waiting(past, self._horizon / 4)

    def _gather_loads(self, snapshot: Snapshot, case: Ints, listed: Bools, slots: int) -> None:
        features, prior = snapshot.loads
        requests = np.bincount(2 * case + ~listed, minlength=prior.size).reshape(-1, 2) / slots
        arrays = (array[prior[:, 0] > 1e-5] for array in (stack(features).T, prior, requests))
        self.datasets["load"].add(tuple(arrays), slots, snapshot.row)

    def _gather_choices(self, snapshot: Snapshot, case: Ints, place: Ints, broad: Floats) -> None:
        users = len(snapshot.users)
        per_example = max(POSITIVES, len(case) / _MOST_PER_SNAPSHOT)
        for k in np.flatnonzero(np.bincount(case)).tolist():
            asked = place[case == k]
            count = min(int(np.ceil(len(asked) / per_example)), _MOST_PER_CASE)
            if k < users:
                near = snapshot.evidence(k)[cooccurrence.NEAR]
                proposal = broad + near * (0.5 / max(near.sum(), 1e-9))
                features = user_features(snapshot, k)
                choice = _Choice(snapshot.row, features, snapshot.prior, proposal, _ONLY_OUTPUT)
                # One user's requests are far from independent, so a long session counts less.
                choice.record(self.datasets["person"], asked, count, len(asked) ** 0.5)
            else:
                choice = _Choice(
                    snapshot.row, snapshot.cell(k - users), snapshot.prior, broad, _NEXT_SLOT
                )
                choice.record(self.datasets["cell"], asked, count, len(asked))

    def _gather_pairs(
        self, persons: Persons | None, output: Floats, since: int, later: Trace
    ) -> None:
        """All the pairs that were asked for, and a weighted sample of the many others."""
        if persons is None:
            return
        dataset, pairs = self.datasets["habit"], persons.pairs
        place = locate(pairs, pair_keys(later.user[since:], later.item[since:]))
        in_their_cell = (place >= 0) & (persons.station[place] == later.station[since:])
        requests = np.bincount(place[in_their_cell], minlength=len(pairs))
        chance = np.sqrt(persons.prior)
        chance *= _UNASKED_PER_ASKED * (np.count_nonzero(requests) + 4) / chance.sum()
        chance = np.where(requests > 0, 1, np.minimum(chance, 1))
        kept = np.random.default_rng([dataset.seed, since]).random(len(pairs)) < chance
        exposure = persons.prior[kept] / chance[kept] * _slots(later, since)
        features = persons.features[:, kept].T.astype(np.float16)
        counts = (np.outer(each, output).astype(np.float32) for each in (exposure, requests[kept]))
        dataset.add((features, *counts), 1.0, persons.row)

    def _wait_for_long_run(self, snapshot: Snapshot, later: Trace, broad: Floats) -> None:
        """For what one cell, and each person, asks for in the slots after the next."""
        since, self._last_waiting = len(later), snapshot.row
        station = int(later.station[(snapshot.row + since) // 2])
        choice = _Choice(snapshot.row, snapshot.cell(station), snapshot.prior, broad, _LONG_RUN)
        self._waiting += [
            (since, partial(self._gather_cell, choice, snapshot.pool, station, since)),
            (since, partial(self._gather_pairs, snapshot.persons, _LONG_RUN, since)),
        ]

    def _gather_cell(
        self, choice: _Choice, pool: Ints, station: int, since: int, later: Trace
    ) -> None:
        asked = locate(pool, later.item[since:][later.station[since:] == station])
        if (asked >= 0).any():
            weight = max(since - choice.row, self._stride) / 2
            count = min(int(weight / POSITIVES) + 1, 4 * _MOST_PER_CASE)
            choice.record(self.datasets["cell"], asked[asked >= 0], count, weight)

    def _judge_waiting(self, later: Trace, horizon: float) -> None:
        while self._waiting and self._waiting[0][0] + horizon <= len(later):
            self._waiting.popleft()[1](later)


def _slots(later: Trace, since: int) -> int:
    """How many slots have requests from row `since` on."""
    return 1 + int(np.count_nonzero(np.diff(later.slot[since:])))
