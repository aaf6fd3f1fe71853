"""Turns a scene, and the requests that followed it, into examples for the networks."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.models.learning import cooccurrence
from cellcache.models.learning.lessons import ASKED, RIVALS, ChoiceLessons, Lessons, LoadLessons
from cellcache.models.learning.person import person_features
from cellcache.models.learning.scene import Scene
from cellcache.models.outlook import locate

_NEXT_SLOT, _LONG_RUN = np.eye(2, dtype=np.float32)
_ONLY_OUTPUT = np.ones(1, np.float32)
_MOST_PER_CASE, _MOST_PER_SCENE = 12, 200
_HORIZON, _LONG_RUN_STRIDE = 1 / 16, 1 / 256
"""As multiples of the scale: how far the long run reaches, and how often it makes examples."""


@dataclass(frozen=True)
class _Choice:
    """A pool as one chooser sees it, and the network output that forecasts the choice."""

    row: int
    features: Floats
    guess: Floats
    proposal: Floats
    output: Floats

    def record(self, lessons: Lessons, asked: Ints, count: int, weight: float) -> None:
        """Add `count` examples: some of the `asked` positions, then rivals drawn by proposal."""
        random = np.random.default_rng([lessons.seed, self.row, len(asked)])
        ladder = np.cumsum(self.proposal, dtype=float)
        # One rival from each equal slice of the proposal: less noise than independent draws.
        points = (np.arange(RIVALS) + random.random((count, RIVALS))) * (ladder[-1] / RIVALS)
        rivals = np.minimum(np.searchsorted(ladder, points), len(ladder) - 1)
        drawn = np.hstack([np.resize(random.permutation(asked), (count, ASKED)), rivals])
        features = self.features.T[drawn].astype(np.float16)
        offset = np.log(self.guess[drawn] / self.proposal[drawn], dtype=np.float32)
        for k in range(count):
            lessons.add((features[k], offset[k], self.output), weight / count, self.row)


class _Waiting(NamedTuple):
    since: int
    station: int
    pool: Ints
    choice: _Choice


class Examples:
    def __init__(self, seed: int) -> None:
        self.lessons: dict[str, Lessons] = {
            "load": LoadLessons(seed),
            "cell": ChoiceLessons(seed),
            "person": ChoiceLessons(seed),
        }
        self._waiting: deque[_Waiting] = deque()
        self._last_waiting = -np.inf

    def gather(self, scene: Scene, later: Trace) -> None:
        """Call it before the scene's signals take in the rows that `later` adds."""
        rows = slice(scene.row, len(later))
        known = later.item[rows] < later.catalog.known_before(scene.row)
        user, item, station = (c[rows][known] for c in (later.user, later.item, later.station))
        place, person = locate(scene.pool, item), locate(scene.people, user)
        case = np.where(person >= 0, person, len(scene.people) + station)
        slots = 1 + int(np.count_nonzero(np.diff(later.slot[rows])))
        self._gather_loads(scene, case, place >= 0, slots)
        broad = scene.guess**0.75
        broad /= broad.sum()
        self._gather_choices(scene, case[place >= 0], place[place >= 0], broad)
        self._gather_long_run(scene, later, broad)

    def _gather_loads(self, scene: Scene, case: Ints, listed: Bools, slots: int) -> None:
        features, guess = scene.loads
        requests = np.bincount(2 * case + ~listed, minlength=guess.size).reshape(-1, 2) / slots
        for k in np.flatnonzero(guess[:, 0] > 1e-5):
            self.lessons["load"].add((features[:, k], guess[k], requests[k]), slots, scene.row)

    def _gather_choices(self, scene: Scene, case: Ints, place: Ints, broad: Floats) -> None:
        people = len(scene.people)
        per_example = max(ASKED, len(case) / _MOST_PER_SCENE)
        for k in np.flatnonzero(np.bincount(case)).tolist():
            asked = place[case == k]
            count = min(int(np.ceil(len(asked) / per_example)), _MOST_PER_CASE)
            if k < people:
                near = scene.evidence(k)[cooccurrence.NEAR]
                proposal = broad + near * (0.5 / max(near.sum(), 1e-9))
                features = person_features(scene, k)
                choice = _Choice(scene.row, features, scene.guess, proposal, _ONLY_OUTPUT)
                # One person's requests are far from independent, so a long session counts less.
                choice.record(self.lessons["person"], asked, count, len(asked) ** 0.5)
            else:
                choice = _Choice(scene.row, scene.cell(k - people), scene.guess, broad, _NEXT_SLOT)
                choice.record(self.lessons["cell"], asked, count, len(asked))

    def _gather_long_run(self, scene: Scene, later: Trace, broad: Floats) -> None:
        """Some scenes wait, to be judged by what one cell asked for in the slots after the next."""
        stride, horizon = scene.signals.scale * np.array([_LONG_RUN_STRIDE, _HORIZON])
        if scene.row - self._last_waiting >= stride:
            station = int(later.station[(scene.row + len(later)) // 2])
            choice = _Choice(scene.row, scene.cell(station), scene.guess, broad, _LONG_RUN)
            self._waiting.append(_Waiting(len(later), station, scene.pool, choice))
            self._last_waiting = scene.row
        self._judge_waiting(later, horizon, stride)

    def close(self, past: Trace, scale: float) -> None:
        """Judge the waiting scenes early, so that even a short review teaches the long run."""
        self._judge_waiting(past, scale * _HORIZON / 4, scale * _LONG_RUN_STRIDE)

    def _judge_waiting(self, later: Trace, horizon: float, stride: float) -> None:
        while self._waiting and self._waiting[0].since + horizon <= len(later):
            since, station, pool, choice = self._waiting.popleft()
            asked = locate(pool, later.item[since:][later.station[since:] == station])
            if (asked >= 0).any():
                weight = max(since - choice.row, stride) / 2
                count = min(int(weight / ASKED) + 1, 4 * _MOST_PER_CASE)
                choice.record(self.lessons["cell"], asked[asked >= 0], count, weight)
