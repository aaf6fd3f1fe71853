"""Which of many cells get a new forecast in a slot, and what stands for the others."""

from dataclasses import replace

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, largest, union
from cellcache.demand import LocalDemand
from cellcache.sparse_demand import CellDemand, SparseOutlook

# These are set by hand, and bound the work for a slot by its requests.
_LEAST_CHANGE = 1.5
"""The forecast of a cell with no request is renewed once its volume has moved by this factor."""
_REQUESTS_PER_REFRESH = 2
_FEWEST_REFRESHES = 8
"""So many more cells are renewed in a slot, since the network's shares move too."""
_LEAST_TRUST = 0.1
"""A cell's own entries are dropped once they have faded to this weight."""


class StandingForecast:
    """Each station's latest forecast."""

    def __init__(self, stations: int) -> None:
        self.totals = np.zeros((2, stations))
        self.spread = np.zeros((2, stations))
        self._own: dict[int, LocalDemand] = {}

    def take(self, cells: CellDemand) -> None:
        self.totals[:, cells.stations] = cells.totals
        self.spread[:, cells.stations] = cells.spread
        starts = np.searchsorted(cells.own.station, cells.stations, "left").tolist()
        ends = np.searchsorted(cells.own.station, cells.stations, "right").tolist()
        for station, start, end in zip(cells.stations.tolist(), starts, ends, strict=True):
            if start < end:
                # A slice would keep the whole slot's entries in memory.
                self._own[station] = cells.own.part(np.arange(start, end))
            else:
                self._own.pop(station, None)

    def own_of(self, stations: Ints) -> LocalDemand:
        parts = [self._own[station] for station in stations.tolist() if station in self._own]
        return LocalDemand.joined(parts)

    def of_all(self, latest: SparseOutlook) -> SparseOutlook:
        """The `latest` forecast, with what stands for every station."""
        stations = np.arange(self.totals.shape[1])
        cells = CellDemand(stations, self.totals.copy(), self.spread.copy(), self.own_of(stations))
        return replace(latest, cells=cells)


class Renewals:
    """Cuts each slot's forecast down to the cells whose demand has changed."""

    def __init__(self, stations: int) -> None:
        self.standing = StandingForecast(stations)
        self._row: int | None = None
        self._renewed_at = np.zeros(stations)
        self._trust = np.zeros(stations)
        """The weight that is left of each station's own entries."""

    def next(self, outlook: SparseOutlook, past_stations: Ints) -> SparseOutlook:
        """`outlook` has every station, and was made after the requests of `past_stations`."""
        row = len(past_stations)
        fresh = outlook.cells
        is_scored = np.zeros(len(fresh.stations), bool)
        is_scored[fresh.own.station] = True
        chosen = fresh.stations
        if self._row is not None:
            chosen = self._due(fresh.totals, is_scored, past_stations[self._row :], row)

        kept = chosen[~is_scored[chosen]]
        fading = np.exp2((self._renewed_at[kept] - row) / outlook.memory)
        self._trust[kept] *= fading
        self._trust[chosen[is_scored[chosen]]] = 1
        is_trusted = self._trust[kept] >= _LEAST_TRUST
        carried = self._carried_on(outlook, kept[is_trusted], fading[is_trusted])

        spread = fresh.spread[:, chosen]
        spread[:, np.searchsorted(chosen, carried.stations)] = carried.spread
        own = fresh.own.part(np.isin(fresh.own.station, chosen, kind="table"))
        own = LocalDemand.joined([own, carried.own])
        own = own.part(np.argsort(own.station, kind="stable"))
        cells = CellDemand(chosen, fresh.totals[:, chosen], spread, own)
        self.standing.take(cells)
        self._renewed_at[chosen] = row
        self._row = row
        return replace(outlook, cells=cells)

    def _due(self, totals: Floats, is_scored: Bools, asked: Ints, row: int) -> Ints:
        change = (totals[0] + 1e-9) / (self.standing.totals[0] + 1e-9)
        has_moved = (change > _LEAST_CHANGE) | (change < 1 / _LEAST_CHANGE)
        # The hits that a stale plan has lost grow with the square of its age.
        loss = (totals.sum(axis=0) + 1e-9) * (row - self._renewed_at) ** 2
        stalest = largest(loss, max(len(asked) // _REQUESTS_PER_REFRESH, _FEWEST_REFRESHES))
        return union(asked, np.flatnonzero(is_scored & has_moved), stalest)

    def _carried_on(self, outlook: SparseOutlook, stations: Ints, fading: Floats) -> CellDemand:
        """Their standing forecasts at today's volume, faded towards the network's shares."""
        totals = outlook.cells.totals[:, stations]
        scale = fading * totals / np.maximum(self.standing.totals[:, stations], 1e-30)
        plain = (1 - fading) * totals
        spread = scale * self.standing.spread[:, stations] + plain
        own = self.standing.own_of(stations)
        place = np.searchsorted(stations, own.station)
        rates = scale[:, place] * np.array([own.requests, own.steady])
        rates += plain[:, place] * outlook.shares_of(own.item)
        return CellDemand(stations, totals, spread, LocalDemand(own.station, own.item, *rates))
