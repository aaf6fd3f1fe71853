"""Who is active now, and what hints at how much more they will ask for."""

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.models.counting.decay import DecayedCounts, Leaders
from cellcache.models.history import Lists
from cellcache.models.outlook import union

_HALF_LIVES = (0.25, 1.0, 4.0, 16.0, 128.0)
"""In slots."""
_VISIT_SECONDS = 3600
_LOOK_BACK = np.array([1, 2, 5, 15, 50])
_GUESS_MIX = np.array([0, 0.1, 0.03, 0.01, 0])
SESSION_FEATURES = [0, 3, 5, 6, 12, 13, 14]
"""The features that also bear on what is chosen: two counts, the length of the history, the time
away, and how long the last 15, 50 and all requests took."""


class Activity:
    def __init__(self, past: Trace, histories: Lists) -> None:
        self._histories = histories
        self._counts = [DecayedCounts(len(past.user_ids), slots) for slots in _HALF_LIVES]
        self._now, self._regulars = Leaders(self._counts[0]), Leaders(self._counts[3])
        self._past = past.head(0)
        self._users = 0

    def observe(self, past: Trace, slot_numbers: Ints) -> Bools:
        """Returns which of the new rows come an hour or more after their user's first."""
        first, self._past = len(self._past), past
        user = past.user[first:]
        if len(user):
            self._users = max(self._users, int(user.max()) + 1)
            for counts in self._counts:
                counts.add(user, slot_numbers, int(slot_numbers[-1]))
            self._now.update(user, self._users)
            self._regulars.update(user, self._users)
        first_rows = self._histories.entries[self._histories.start[user], 1]
        return past.time[first:] - past.time[first_rows] >= _VISIT_SECONDS

    def foremost(self, count: int) -> Ints:
        """At most `count` users: those of the latest slots, and the regulars."""
        return union(self._now.top(count - count // 2), self._regulars.top(count // 2))

    def now(self, users: Ints) -> Floats:
        """About their requests in the latest slot."""
        return self._counts[0][users]

    def guess(self, users: Ints) -> Floats:
        """A rough guess at their requests in the next slot, never 0."""
        return _GUESS_MIX @ (np.array([counts[users] for counts in self._counts]) + 0.25)

    def _rows(self, users: Ints, back: Ints) -> Ints:
        """`[back, user]`: the row of each user's request so far from the end, or their first."""
        start, length, entries = self._histories.arrays
        return entries[start[users] + np.maximum(length[users] - back[:, None], 0), 1]

    def stations(self, users: Ints) -> Ints:
        return self._past.station[self._rows(users, _LOOK_BACK[:1])[0]]

    def describe(self, users: Ints, slot_requests: float) -> Floats:
        """`[feature, user]`."""
        past = self._past
        rows = self._rows(users, np.append(_LOOK_BACK, len(past)))
        times = past.time[rows]
        period = past.slots.seconds
        to_slot_end = (
            (past.slots.origin - times[:1]) % period if period else np.zeros_like(times[:1])
        )
        amounts = [
            np.array([counts[users] for counts in self._counts]),
            self._histories.length[users][None],
            (len(past) - 1 - rows[[0, 2, -1]]) * (16 / slot_requests),
            past.time[-1] - times[:1],
            times[:1] - times[1:],
            to_slot_end,
        ]
        return np.log(np.concatenate(amounts) + 0.25).astype(np.float32)
