"""Who is active, and how much more they are likely to ask for."""

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, union
from cellcache.datasets.trace import Trace
from cellcache.models.counting.counts import DecayedCounts, TopKeys
from cellcache.models.counting.stored import Stored
from cellcache.models.features.named import Features, named
from cellcache.models.history import Lists

_USER_HALF_LIVES = {"slot": 0.25, "short": 1.0, "medium": 4.0, "long": 16.0, "lifetime": 128.0}
"""In slots."""
_USER_PRIOR_MIX = np.array([0, 0.1, 0.03, 0.01, 0])
_VISIT_SECONDS = 3600
_LOOK_BACK = (1, 2, 5, 15, 50)


class UserState(Stored):
    """Who is active now, and what hints at how much more they will ask for."""

    STORED = ("_counts", "_now", "_regulars", "_users")

    def __init__(self, past: Trace, histories: Lists) -> None:
        self._histories = histories
        self._counts = {
            name: DecayedCounts(len(past.user_ids), slots)
            for name, slots in _USER_HALF_LIVES.items()
        }
        self._now, self._regulars = TopKeys(self._counts["slot"]), TopKeys(self._counts["long"])
        self.past = past.head(0)
        self._users = 0

    def observe(self, past: Trace, slot_numbers: Ints) -> Bools:
        """Returns which of the new rows come an hour or more after their user's first."""
        first, self.past = len(self.past), past
        user = past.user[first:]
        if len(user):
            self._users = max(self._users, int(user.max()) + 1)
            for counts in self._counts.values():
                counts.add(user, slot_numbers, int(slot_numbers[-1]))
            self._now.update(user, self._users)
            self._regulars.update(user, self._users)
        first_rows = self._histories.entries[self._histories.start[user], 1]
        return past.time[first:] - past.time[first_rows] >= _VISIT_SECONDS

    def most_active(self, count: int) -> Ints:
        """At most `count` users: those of the latest slots, and the regulars."""
        users = union(self._now.top(count - count // 2), self._regulars.top(count // 2))
        return users[self._histories.length[users] > 0]

    def now(self, users: Ints) -> Floats:
        """About their requests in the latest slot."""
        return self._counts["slot"][users]

    def prior(self, users: Ints) -> Floats:
        """A rough estimate of their requests in the next slot, never 0."""
        return _USER_PRIOR_MIX @ (np.array([c[users] for c in self._counts.values()]) + 0.25)

    def _rows(self, users: Ints, back: Ints) -> Ints:
        """`[back, user]`: the row of each user's request so far from the end, or their first."""
        start, length, entries = self._histories.arrays
        return entries[start[users] + np.maximum(length[users] - back[:, None], 0), 1]

    def stations(self, users: Ints) -> Ints:
        return self.past.station[self._rows(users, np.array([1]))[0]]

    def describe(self, users: Ints, slot_requests: float) -> Features:
        """Logarithms of each user's counts and of the gaps between their requests."""
        past, period = self.past, self.past.slots.seconds
        rows = self._rows(users, np.array([*_LOOK_BACK, len(past)]))
        row = dict(zip((*_LOOK_BACK, "all"), rows, strict=True))
        latest = past.time[row[1]]
        amounts: dict[str, Floats | Ints] = {
            **{f"user_count_{name}": counts[users] for name, counts in self._counts.items()},
            "history_length": self._histories.length[users],
            **{
                f"rows_since_last_{back}": (len(past) - 1 - row[back]) * (16 / slot_requests)
                for back in (1, 5, "all")
            },
            "seconds_idle": past.time[-1] - latest,
            **{
                f"seconds_for_last_{back}": latest - past.time[row[back]]
                for back in (*_LOOK_BACK[1:], "all")
            },
            "seconds_to_slot_end": (past.slots.origin - latest) % period if period else 0 * latest,
        }
        return named(amounts, np.log(np.array(list(amounts.values())) + 0.25).astype(np.float32))
