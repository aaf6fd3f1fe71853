"""A network with several macro stations, as macro cells that share nothing but the forecast."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cellcache.arrays import Ints
from cellcache.datasets.trace import Phase, Trace
from cellcache.errors import InputError
from cellcache.evaluation.changes import Changes
from cellcache.placement.contents import Contents


@dataclass(frozen=True)
class Region:
    """A macro station and its small cells, with their users' requests as a log of its own."""

    trace: Trace
    stations: Ints
    """Each of its stations in the whole network."""
    rows: Ints
    """Each of its rows in the whole log, and then the end of that."""
    share: float
    """Its share of the requests in the training phase."""

    @classmethod
    def of(cls, whole: Trace, macro: int) -> Self:
        cells = [at for at, parent in enumerate(whole.parents) if parent == macro != at]
        stations = np.array([macro, *cells])
        own_station = np.full(len(whole.stations), -1, whole.station.dtype)
        own_station[stations] = np.arange(len(stations))
        rows = np.flatnonzero((own_station >= 0)[whole.station])
        trained = whole.start_of(Phase.VALIDATION)
        share = int(np.searchsorted(rows, trained)) / max(trained, 1)
        users, user = _by_first_request(whole.user[rows])
        per_slot = whole.slots.requests and max(round(whole.slots.requests * share), 1)
        trace = Trace(
            time=whole.time[rows],
            user=user,
            item=whole.item[rows],
            rating=whole.rating[rows],
            station=own_station[whole.station[rows]],
            slot=whole.slot[rows],
            phase=whole.phase[rows],
            user_ids=whole.user_ids.take(users),
            catalog=replace(
                whole.catalog, known_from=np.searchsorted(rows, whole.catalog.known_from)
            ),
            stations=tuple(whole.stations[at] for at in stations),
            slots=replace(whole.slots, requests=per_slot),
        )
        return cls(trace, stations, np.append(rows, len(whole)), share)

    @property
    def name(self) -> str:
        return self.trace.stations[0]

    def slots_in(self, whole: Trace) -> Ints:
        """For each of its plans, the place in `whole.plan_rows` of that slot."""
        return np.searchsorted(whole.plan_rows, self.rows[self.trace.plan_rows], side="right") - 1

    def own_contents(self, whole: Contents) -> Contents:
        entry, station = np.nonzero(whole.station[:, None] == self.stations)
        return Contents(station, whole.item[entry], whole.fraction[entry])

    def in_network(self, own: Contents) -> Contents:
        return replace(own, station=self.stations[own.station])

    def in_log(self, own: Changes) -> Changes:
        return replace(own, before=self.rows[own.before], station=self.stations[own.station])


def regions_of(trace: Trace) -> list[Region]:
    refuse_idle_macros(trace)
    return [Region.of(trace, macro) for macro in trace.macro_stations]


def refuse_idle_macros(trace: Trace) -> None:
    """Each macro cell is tuned and scored on its own requests, so it needs some in each phase."""
    if not trace.parents:
        return
    for phase in (Phase.TRAIN, Phase.VALIDATION, Phase.TEST):
        rows = slice(trace.start_of(phase), trace.start_of(Phase(phase + 1)))
        active = {trace.parents[at] for at in np.flatnonzero(np.bincount(trace.station[rows]))}
        for macro in sorted(set(trace.macro_stations) - active):
            raise InputError(
                f"The cells of {trace.stations[macro]!r} have no requests in the "
                f"{phase.name.lower()} phase. In network.macros, put them under another station."
            )


def _by_first_request(user: Ints) -> tuple[Ints, Ints]:
    """The distinct users in order of appearance, and each request's place among them."""
    users, first, place = np.unique(user, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return users[order], np.argsort(order).astype(user.dtype)[place]
