"""A log's users as devices, which come, ask, move between cells and leave."""

from collections import OrderedDict
from dataclasses import replace

import numpy as np

from cellcache.arrays import Ints
from cellcache.demand import Demand
from cellcache.evaluation.dense.positions import user_positions
from cellcache.evaluation.network import catalog_bytes
from cellcache.evaluation.strategy import Setup
from cellcache.placement.comp.radio import seconds_per_byte
from cellcache.placement.d2d.clustered import ClusteredCell
from cellcache.placement.d2d.schemes import new_cell
from cellcache.placement.d2d.settings import D2DSettings
from cellcache.placement.d2d.store import Store
from cellcache.units import parse_seconds, resolve_bytes


def device_capacity(setup: Setup) -> int:
    return resolve_bytes(setup.settings.d2d.device_cache, catalog_bytes(setup.trace))


class Devices:
    """A device enters a cell with its first request there, and keeps its store wherever it goes."""

    def __init__(self, setup: Setup, settings: D2DSettings, capacity: int) -> None:
        trace = setup.trace
        self._trace, self._capacity = trace, capacity
        self._size: list[int] = setup.network.size.tolist()
        self._byte_time = seconds_per_byte(setup.settings.comp, settings.sinr)
        self._patience = parse_seconds(settings.leave_after) if settings.leave_after else np.inf
        positions = settings.cell_radius_m * user_positions(trace, setup.settings.seed)
        self._position: list[complex] = positions.tolist()
        self._popularity = np.zeros((len(trace.stations), len(self._size)))
        self._forecast_items: Ints = np.empty(0, np.int64)
        self._stores: dict[int, Store] = {}
        self._present: OrderedDict[int, tuple[int, float]] = OrderedDict()
        """Each device's station and last request, the longest silent first."""
        self.cells = [new_cell(settings, self._size, row) for row in self._popularity]

    def serve(self, start: int, stop: int, demand: Demand) -> list[int]:
        """The `Answer` to each of these rows. Devices rank items by their cell's `demand`."""
        self._popularity[:, self._forecast_items] = 0
        self._popularity[:, demand.items] = demand.requests
        self._forecast_items = demand.items
        trace, answers = self._trace, []
        columns = (trace.user, trace.station, trace.item, trace.time)
        for user, station, item, now in zip(
            *(c[start:stop].tolist() for c in columns), strict=True
        ):
            self._dismiss_silent(now)
            self._arrive(user, station, now)
            seconds = self._size[item] * self._byte_time
            answers.append(int(self.cells[station].request(user, item, now, seconds)))
        return answers

    def cellular(self, demand: Demand) -> Demand:
        """The part of `demand` that the clusters' caching tables leave to the stations."""
        shares = [
            c.cellular_share(demand.items) for c in self.cells if isinstance(c, ClusteredCell)
        ]
        return replace(demand, requests=demand.requests * shares)

    def _dismiss_silent(self, now: float) -> None:
        while self._present:
            device, (station, last) = next(iter(self._present.items()))
            if now - last <= self._patience:
                return
            self.cells[station].leave(device)
            del self._present[device]

    def _arrive(self, device: int, station: int, now: float) -> None:
        before, _ = self._present.pop(device, (None, now))
        self._present[device] = station, now
        if before == station:
            return
        if before is not None:
            self.cells[before].leave(device)
        store = self._stores.setdefault(device, Store(self._capacity))
        self.cells[station].join(device, self._position[device], store)
