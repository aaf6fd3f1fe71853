"""A network's macro cells, each with its users' requests as a log of its own."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cellcache.arrays import Ints
from cellcache.columns import looked_up, rows_where
from cellcache.datasets.labels import count_codes
from cellcache.datasets.renumbering import Renumbered, new_codes, renumbered, with_requested_items
from cellcache.datasets.trace import Phase, Setup, Trace
from cellcache.errors import InputError

MANY_CELLS = 64
"""With more cells under one macro station, forecasts and contents are kept sparse."""


def has_many_cells(trace: Trace) -> bool:
    """Several macro cells count one by one, each with its own `Region.trace`."""
    return not trace.parents and len(trace.stations) - 1 > MANY_CELLS


@dataclass(frozen=True)
class Region:
    """A macro station and its small cells."""

    whole: Trace
    stations: Ints
    """Each of its stations in the whole network."""
    rows: Ints
    """Each of its rows in the whole log."""
    share: float
    """Its share of the requests in the training phase, or of all once that has expired."""

    @classmethod
    def of(cls, whole: Trace, macro: int) -> Self:
        is_own = np.array(whole.parents) == macro
        stations = np.array([macro, *(at for at in np.flatnonzero(is_own) if at != macro)])
        rows = rows_where(lambda part: is_own[whole.station[part]], 0, len(whole))
        trained = whole.start_of(Phase.VALIDATION) or len(whole)
        return cls(whole, stations, rows, int(np.searchsorted(rows, trained)) / max(trained, 1))

    @property
    def name(self) -> str:
        return self.whole.stations[self.stations[0]]

    def trace(self) -> Trace:
        """It is made at each call, so that only one macro cell at a time takes memory."""
        return renumbered(self._requests()).trace

    def compact(self) -> Renumbered:
        """As `trace`, with only the items that its own users ask for."""
        return with_requested_items(self._requests())

    def own_row(self, row: int) -> int:
        """How many of its requests come before this row of the whole log."""
        return int(np.searchsorted(self.rows, row))

    def in_whole(self, own_rows: Ints) -> Ints:
        """Its log ends where the whole log does."""
        inside = own_rows < len(self.rows)
        return np.where(inside, self.rows[own_rows * inside], len(self.whole))

    def slots_in_whole(self, own: Trace) -> Ints:
        """For each plan of its `own` trace, the place in the whole log's `plan_rows`."""
        return np.searchsorted(self.whole.plan_rows, self.in_whole(own.plan_rows), "right") - 1

    def _requests(self) -> Trace:
        whole, own = self.whole, self.whole.select(self.rows)
        per_slot = whole.slots.requests and max(round(whole.slots.requests * self.share), 1)
        known_from = np.searchsorted(self.rows, whole.catalog.known_from)
        return replace(
            own,
            station=looked_up(new_codes(self.stations, len(whole.stations)), own.station),
            catalog=replace(whole.catalog, known_from=known_from),
            stations=tuple(whole.stations[at] for at in self.stations),
            slots=replace(whole.slots, requests=per_slot),
            setup=Setup(item_share=whole.setup.item_share),
            late_rows=whole.late_rows[:0],
            late_times=whole.late_times[:0],
            parents=(),
            expired=round(whole.expired * self.share),
        )


def regions_of(trace: Trace) -> list[Region]:
    return [Region.of(trace, macro) for macro in trace.macro_stations]


def refuse_idle_macros(trace: Trace) -> None:
    """Each macro cell is tuned and scored on its own requests, so it needs some in each phase."""
    if not trace.parents:
        return
    for phase in (Phase.TRAIN, Phase.VALIDATION, Phase.TEST):
        rows = slice(trace.start_of(phase), trace.start_of(Phase(phase + 1)))
        asked = count_codes(trace.station[rows], len(trace.stations))
        active = {trace.parents[at] for at in np.flatnonzero(asked)}
        for macro in sorted(set(trace.macro_stations) - active):
            raise InputError(
                f"The cells of {trace.stations[macro]!r} have no requests in the "
                f"{phase.name.lower()} phase. In network.macros, put them under another station."
            )
