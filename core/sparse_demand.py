"""A forecast for thousands of cells, whose size follows the active people and not the cells.

    rate(cell, item) = own(cell, item) if the cell has that entry, else spread(cell) * share(item)

The shares are the network's. Only cells whose people have shown what they like have own entries.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, largest, locate, pair_keys, ranges
from cellcache.demand import LocalDemand, Outlook

_LEAST_DEVIATION = 0.1
"""A rate that is this close to the network's share of its cell gets no entry of its own."""
_COLUMNS_FOR_SPREAD = 128
_MOST_DENSE_ENTRIES = 2_000_000
_FEWEST_DENSE_ITEMS = 100


class CellDemand(NamedTuple):
    """For some stations. A horizon is the coming slot, or a typical one."""

    stations: Ints
    """In rising order."""
    totals: Floats
    """`[horizon, station]`: the requests for all known items."""
    spread: Floats
    """`[horizon, station]`: what the network's shares are multiplied by."""
    own: LocalDemand

    @classmethod
    def plain(cls, totals: Floats) -> Self:
        """For all stations, each of which asks as the network does."""
        return cls(np.arange(totals.shape[1]), totals, totals, LocalDemand.none())

    def part(self, is_wanted: Bools) -> Self:
        """`is_wanted` goes by the network's stations."""
        kept = is_wanted[self.stations]
        own = self.own.part(is_wanted[self.own.station])
        return type(self)(self.stations[kept], self.totals[:, kept], self.spread[:, kept], own)


@dataclass(frozen=True, kw_only=True)
class SparseOutlook(Outlook):
    """The fields of `Outlook` have one row: the whole network, as if all in it were strangers.

    A forecaster gives `cells` for every station. A stored forecast has only those whose forecast is
    renewed, and the earlier ones stand for the rest.
    """

    cells: CellDemand

    @classmethod
    def of(cls, network: Outlook, cells: CellDemand) -> Self:
        shared = {field.name: getattr(network, field.name) for field in fields(Outlook)}
        return cls(**shared, cells=cells)

    @classmethod
    def from_dense(cls, outlook: Outlook) -> Self:
        requests = outlook.requests.sum(axis=0, keepdims=True)
        steady = outlook.steady.sum(axis=0, keepdims=True)
        totals = totals_of(outlook)
        network = replace(
            outlook,
            requests=requests,
            steady=steady,
            unlisted=np.maximum(totals[0].sum() - requests.sum(axis=1), 0),
            steady_unlisted=np.maximum(totals[1].sum() - steady.sum(axis=1), 0),
            local=LocalDemand.none(),
        )
        plain = cls.of(network, CellDemand.plain(totals))
        return plain.with_rows([(plain.cells.stations, outlook)], most=2**31)

    @cached_property
    def shares(self) -> Floats:
        """`[horizon, listed item]`."""
        return np.vstack([self.requests, self.steady]) / np.maximum(totals_of(self), 1e-30)

    def shares_of(self, items: Ints) -> Floats:
        """`[horizon, item]`, which is 0 for those that are not listed."""
        return np.pad(self.shares, ((0, 0), (0, 1)))[:, locate(self.items, items)]

    def with_rows(self, batches: Iterable[tuple[Ints, Outlook]], most: int) -> Self:
        """In which each batch's stations ask as the rows of its outlook, for the same items, say.

        Each keeps as its own at `most` so many of the rates that differ most from the shares.
        """
        totals = self.cells.totals.copy()
        spread = self.cells.spread.copy()
        parts = [self.cells.own]
        for stations, rows in batches:
            totals[:, stations] = totals_of(rows)
            spread[:, stations] = self._spread_of(rows)
            own = self._deviations(rows, spread[:, stations], most)
            parts.append(own._replace(station=stations[own.station]))
        own = LocalDemand.joined(parts)
        own = own.part(np.argsort(pair_keys(own.station, own.item), kind="stable"))
        return replace(self, cells=CellDemand(self.cells.stations, totals, spread, own))

    def _spread_of(self, rows: Outlook) -> Floats:
        """The multiple of the shares that is typical of each row."""
        spread = totals_of(rows)
        for horizon, rates in enumerate((rows.requests, rows.steady)):
            shares = self.shares[horizon]
            sampled = np.flatnonzero(shares)[:: len(shares) // _COLUMNS_FOR_SPREAD + 1]
            if len(sampled):
                spread[horizon] = np.median(rates[:, sampled] / shares[sampled], axis=1)
        return spread

    def _deviations(self, rows: Outlook, spread: Floats, most: int) -> LocalDemand:
        deviation = np.zeros(rows.requests.shape, np.float32)
        for horizon, rates in enumerate((rows.requests, rows.steady)):
            usual = np.outer(spread[horizon].astype("f4"), self.shares[horizon].astype("f4"))
            deviation += np.maximum(
                np.abs(rates.astype("f4") - usual) - _LEAST_DEVIATION * usual, 0
            )
        place = np.nonzero(deviation)
        listed = LocalDemand(
            place[0], rows.items[place[1]], rows.requests[place], rows.steady[place]
        )
        own = LocalDemand.joined([listed, rows.local])
        weight = np.concatenate([deviation[place], rows.local.requests + rows.local.steady])
        return own.part(_leading_by_group(own.station, weight, most))

    def rates(self, station: Ints, item: Ints, known: int) -> tuple[Floats, Bools]:
        """In the coming slot, and whether each is listed. The other `known` items share alike."""
        own = self.cells.own
        column = locate(self.items, item)
        unlisted = self.unlisted[0] / max(self.coming_requests[0], 1e-30)
        shares = np.append(self.shares[0], unlisted / max(known - len(self.items), 1))
        rate = self.cells.spread[0, station] * shares[column]
        place = locate(pair_keys(own.station, own.item), pair_keys(station, item))
        rate[place >= 0] = own.requests[place[place >= 0]]
        return rate, (column >= 0) | (place >= 0)

    def expected_items(self) -> Ints:
        return np.append(super().expected_items(), self.cells.own.item)

    def with_codes(self, codes: Ints) -> Self:
        own = self.cells.own._replace(item=codes[self.cells.own.item])
        own = own.part(np.lexsort((own.item, own.station)))
        return replace(super().with_codes(codes), cells=self.cells._replace(own=own))

    def dense(self) -> Outlook:
        """With a row for each station. For thousands of them it lists the leading items only."""
        cells = self.cells
        count = max(_MOST_DENSE_ENTRIES // len(cells.stations), _FEWEST_DENSE_ITEMS)
        kept = largest(self.shares.sum(axis=0), count)
        column = locate(self.items[kept], cells.own.item)
        inside = cells.own.part(column >= 0)
        local = cells.own.part(column < 0)
        layers, unlisted = [], []
        for horizon, own_rates in enumerate((inside.requests, inside.steady)):
            rates = np.outer(cells.spread[horizon], self.shares[horizon, kept])
            rates[inside.station, column[column >= 0]] = own_rates
            listed = rates.sum(axis=1) + local.totals(len(rates))[horizon]
            layers.append(rates)
            unlisted.append(np.maximum(cells.totals[horizon] - listed, 0))
        return Outlook(
            items=self.items[kept],
            requests=layers[0],
            seconds=self.seconds,
            steady=layers[1],
            unlisted=unlisted[0],
            steady_unlisted=unlisted[1],
            memory=self.memory,
            half_life=self.half_life,
            local=local,
        )


def as_dense(outlook: Outlook) -> Outlook:
    return outlook.dense() if isinstance(outlook, SparseOutlook) else outlook


def totals_of(outlook: Outlook) -> Floats:
    """`[horizon, row]`: the requests for all known items."""
    return np.array([outlook.coming_requests, outlook.typical_requests], float)


def _leading_by_group(group: Ints, weight: Floats, most: int) -> Ints:
    """The places of the heaviest entries, at `most` so many of each group."""
    counts = np.bincount(group)
    if counts.max(initial=0) <= most:
        return np.arange(len(group))
    # The bits of a positive float rise with it, so one sort orders by both.
    order = np.argsort(pair_keys(group, weight.astype(np.float32).view(np.int32)))
    kept = np.minimum(counts, most)
    return order[ranges(np.cumsum(counts) - kept, kept)]
