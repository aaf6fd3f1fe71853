"""One cell of Lin et al.'s D2D evaluation: a Poisson field of devices with a common popularity."""

from itertools import count

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.evaluation.dense.positions import on_disc
from cellcache.placement.d2d.schemes import new_cell
from cellcache.placement.d2d.settings import D2DSettings
from cellcache.units import resolve_bytes

_EARLIER_REQUESTS = 50
"""Per device, before anything is measured."""


class Crowd:
    """Under one seed, every scheme meets the same devices and the same requests."""

    def __init__(
        self, settings: D2DSettings, density: int, size: Floats, popularity: Floats, seed: list[int]
    ) -> None:
        self._rng, self._popularity, self._clock = np.random.default_rng(seed), popularity, count()
        self._devices = max(self._rng.poisson(density), 1)
        positions = settings.cell_radius_m * on_disc(self._rng.random((self._devices, 2)))
        self.cell = new_cell(settings, size.astype(np.int64).tolist(), popularity.tolist())
        capacity = resolve_bytes(settings.device_cache, int(size.sum()))
        self.cell.populate(dict(enumerate(positions.tolist())), capacity)
        for items in self._draw(_EARLIER_REQUESTS, self._devices).tolist():
            for device, item in enumerate(items):
                self.cell.receive(device, item)

    def ask(self, requests: int, active_share: float) -> tuple[Ints, Ints]:
        """Items and their `Answer`s, in rounds where `active_share` of the devices ask at once."""
        active = max(round(active_share * self._devices), 1)
        items, answers = self._draw(-(-requests // active), active), []
        for wanted in items.tolist():
            askers, now = self._rng.permutation(self._devices)[:active].tolist(), next(self._clock)
            for device, item in zip(askers, wanted, strict=True):
                answers.append(self.cell.request(device, item, now, seconds=1))
        return items.ravel(), np.array(answers)

    def _draw(self, *shape: int) -> Ints:
        return self._rng.choice(len(self._popularity), shape, p=self._popularity)
