"""How many requests each station gets in a slot, and how long a slot lasts."""

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.models.counting.decay import DecayedCounts

HALF_LIVES = (0.25, 1.0, 4.0, 16.0, 64.0, 256.0)
"""In slots that have requests."""
_TIMED_SLOTS = 16
_BUSY_SLOT_FACTOR = 20


class Volume:
    """Moving averages of the requests per slot for items that were known when the slot began."""

    def __init__(self, stations: int) -> None:
        self._counts = [DecayedCounts(stations, half_life) for half_life in HALF_LIVES]
        self.rows = 0
        self.slots = 0
        self.slot_start = 0

    def observe(self, past: Trace) -> Ints:
        """Take in the new rows, and return the number of the slot of each, counting from 1."""
        first, self.rows = self.rows, len(past)
        slot = past.slot[first:]
        if not len(slot):
            return np.arange(0)
        opens = np.ones(len(slot), dtype=bool)
        opens[0] = first == 0 or slot[0] != past.slot[first - 1]
        opens[1:] = slot[1:] != slot[:-1]
        starts = np.concatenate([[self.slot_start], first + np.flatnonzero(opens)])
        opened = np.cumsum(opens)
        foreseeable = past.catalog.known_from[past.item[first:]] <= starts[opened]
        ordinal = self.slots + opened
        self.slots, self.slot_start = int(ordinal[-1]), int(starts[-1])
        stations, clock = past.station[first:][foreseeable], ordinal[foreseeable]
        for counts in self._counts:
            counts.add(stations, clock, now=self.slots)
        return ordinal

    def rates(self) -> Floats:
        """`[half-life, station]`."""
        fading = np.exp2(-1 / np.array(HALF_LIVES))
        slots = (1 - fading ** max(self.slots, 1)) / (1 - fading)
        return np.array([counts[:] for counts in self._counts]) / slots[:, None]

    def usual_rates(self) -> Floats:
        """Per station, in the long run."""
        return self.rates()[-2:].mean(axis=0)

    @property
    def typical(self) -> float:
        """Requests in a slot, over the whole network."""
        return max(self.rows / max(self.slots, 1), 1.0)

    def candidates(self, least: int) -> int:
        """How many items to list: busy slots pay for more."""
        return int(min(max(self.typical, least), least * _BUSY_SLOT_FACTOR))


def slot_seconds(past: Trace) -> float:
    """The length of the next slot: estimated from the latest ones where slots count requests."""
    if past.slots.requests is None:
        return float(past.slots.seconds or 1.0)
    times = past.time[-(_TIMED_SLOTS * past.slots.requests + 1) :]
    if len(times) < 2:
        return 1.0
    # Many logs count whole seconds.
    return max(float(times[-1] - times[0]), 1.0) * past.slots.requests / (len(times) - 1)
