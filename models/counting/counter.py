"""The forecaster that only counts. The others build on it."""

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.models.counting import tuning
from cellcache.models.counting.decay import Leaders
from cellcache.models.counting.popularity import Popularity
from cellcache.models.counting.volume import HALF_LIVES, Volume, slot_seconds
from cellcache.models.forecaster import Forecaster, Weights
from cellcache.models.outlook import Outlook
from cellcache.models.settings import ModelSettings


class Counter(Forecaster):
    """Each station's request rate, spread over the items by their decayed counts."""

    local = True
    """Whether a station's own counts matter, or only the network's."""

    def __init__(self, past: Trace, settings: ModelSettings, weights: Weights) -> None:
        super().__init__(past, settings, weights)
        even_mix = np.full(len(HALF_LIVES), 1 / len(HALF_LIVES))
        self._volume_mix = weights.get("counts.volume_mix", even_mix)
        self._shrinkage = float(weights.get("counts.shrinkage", 1000.0))
        self.volume = Volume(len(past.stations))
        self.volume.observe(past)
        self._recount(float(weights.get("counts.half_life", 8192.0)))

    def _recount(self, half_life: float) -> None:
        self.popularity = Popularity(self.past, half_life, self.local)
        self._leaders = Leaders(self.popularity.network)
        self._leaders.update(np.arange(0), self.past.catalog.known_before(len(self.past)))

    def observe(self, past: Trace) -> None:
        first = len(self.past)
        super().observe(past)
        self.volume.observe(past)
        self.popularity.observe(past)
        self._leaders.update(past.item[first:], past.catalog.known_before(len(past)))

    def tune(self, since: int) -> dict[str, float]:
        half_life = tuning.best_half_life(self.past, since)
        self._volume_mix = tuning.best_volume_mix(self.past, since)
        self._recount(half_life)
        if not self.local:
            return {"half_life_requests": half_life}
        self._shrinkage = tuning.best_shrinkage(self.past, since, half_life)
        return {"half_life_requests": half_life, "shrinkage_requests": self._shrinkage}

    def weights(self) -> Weights:
        return {
            "counts.half_life": np.array(self.popularity.network.half_life),
            "counts.shrinkage": np.array(self._shrinkage),
            "counts.volume_mix": self._volume_mix,
        }

    def predict(self) -> Outlook:
        items = self.popular_items(self.candidates)
        return self.spread(items, self.shares(items))

    @property
    def candidates(self) -> int:
        return self.volume.candidates(self.settings.forecast.candidates)

    def popular_items(self, count: int) -> Ints:
        return self._leaders.top(count)

    def station_rates(self) -> Floats:
        """Each station's expected requests for known items."""
        return self._volume_mix @ self.volume.rates()

    def shares(self, items: Ints) -> Floats:
        """`[station, item]`."""
        if self.local:
            return self.popularity.local_shares(items, self._shrinkage)
        return np.tile(self.popularity.shares(items), (len(self.past.stations), 1))

    def spread(self, items: Ints, shares: Floats) -> Outlook:
        """The outlook in which `items` take these shares of each station's requests."""
        rates = self.station_rates()
        requests = shares * rates[:, None]
        unlisted = np.maximum(rates - requests.sum(axis=1), 0)
        memory = self.popularity.network.half_life
        return Outlook(
            items=items,
            requests=requests,
            seconds=slot_seconds(self.past),
            steady=requests,
            unlisted=unlisted,
            steady_unlisted=unlisted,
            memory=memory,
            half_life=memory / self.volume.typical,
        )
