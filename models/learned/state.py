"""All the counts behind the features. They follow from the log alone."""

from collections.abc import Collection

import numpy as np

from cellcache.arrays import Ints, union
from cellcache.datasets.regions import has_many_cells
from cellcache.datasets.trace import Trace
from cellcache.models.counting.counts import Popularity, TopKeys, Volume
from cellcache.models.counting.stored import Stored
from cellcache.models.forecaster import Weights
from cellcache.models.learned.items import ItemFacts
from cellcache.models.learned.recent import RecentRequests

_HALF_LIVES = {"short": 1 / 32, "long": 1 / 2}
"""As multiples of the scale. Between them their leaders cover both news and classics."""


class FeatureState(Stored):
    """The few counts that cover the whole log can be stored. `recent` is built anew."""

    STORED = ("rows", "volume", "popularity")

    def __init__(
        self, past: Trace, scale: float, history: int, without: Collection[str], stored: Weights
    ) -> None:
        """It goes on from the `stored` counts, if those fit and are not later than `past`."""
        self.rows = 0
        self.volume = Volume(len(past.stations), has_many_cells(past))
        self.popularity = {
            run: Popularity(past.head(0), scale * share, local=False)
            for run, share in _HALF_LIVES.items()
        }
        if stored.get("rows", np.inf) <= len(past):
            self.restore(stored)
        self._leaders = {run: TopKeys(each.network) for run, each in self.popularity.items()}
        self.recent = RecentRequests(min(scale, history), history, without, keeps_examples=True)
        self.facts = ItemFacts(past.catalog)
        self.place = np.zeros(len(past.catalog), np.int32)
        """Scratch, all zero between uses."""
        self.observe(past)

    def observe(self, past: Trace) -> None:
        first = self.rows
        self.rows = len(past)
        self.past = past
        self.known = past.catalog.known_before(len(past))
        self.volume.observe(past)
        for run, popularity in self.popularity.items():
            popularity.observe(past)
            self._leaders[run].update(past.item[first:], self.known)
        self.recent.observe(past)

    def likely_items(self, count: int) -> Ints:
        """The leaders of the long and of the short run, and the items that became known last."""
        newest = np.arange(max(self.known - count // 8 - 1, 0), self.known)
        leaders = (self._leaders["long"].top(count), self._leaders["short"].top(count // 2))
        return union(*leaders, newest)
