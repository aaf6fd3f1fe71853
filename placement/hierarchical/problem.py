"""The data of problem (5), its solutions, and the routing of requests between caches."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import kernel
from cellcache.placement.candidates import Candidates
from cellcache.placement.network import MACRO, ORIGIN, Network


@dataclass(frozen=True)
class HierarchicalProblem:
    """Station 0 is the macro station. All arrays are float64."""

    size: Floats
    """s_f."""
    request_rate: Floats
    """`[station, content]`."""
    capacity: Floats
    """S_n, per station."""
    link: Floats
    """`[source, station]`: C_n in row 0 and C_kn below. Column 0 and the diagonal are zero."""

    @classmethod
    def of_slot(cls, candidates: Candidates, network: Network, seconds: float) -> Self:
        """The problem of one slot, which is then the unit of time."""
        link = np.array(network.link_rate[: network.stations], np.float64)
        link[np.isfinite(link)] *= seconds
        link[:, MACRO] = 0
        np.fill_diagonal(link, 0)
        if not network.cooperate:
            link[MACRO + 1 :] = 0
        return cls(candidates.size, candidates.requests, network.capacity.astype(np.float64), link)

    @property
    def stations(self) -> int:
        return len(self.capacity)

    @cached_property
    def load(self) -> Floats:
        """lambda_n^f, without the paper's stray factor F."""
        return self.request_rate * self.size

    @cached_property
    def reach(self) -> Floats:
        """`link`, with no limit on what a station serves its own users."""
        return self.link + np.diag(np.full(self.stations, np.inf))

    def spare(self, plan: "Placement") -> Floats:
        """What `plan` leaves of `reach`."""
        sent = [
            np.bincount(source - ORIGIN, load, self.stations + 1)[1:]
            for source, load in zip(plan.source, self.load, strict=True)
        ]
        return self.reach - np.transpose(sent)

    def room(self, plan: "Placement") -> Floats:
        """What `plan` leaves of `capacity`."""
        return self.capacity - plan.holds @ self.size

    def offloaded(self, plan: "Placement") -> float:
        """The load that caches serve: TF_0 less the objective (5a)."""
        return float(np.vdot(self.load, plan.source != ORIGIN))


@dataclass(frozen=True)
class Placement:
    holds: Bools
    """x, as `[station, content]`."""
    source: Ints
    """y, as `[station, content]`: the station that serves this load, or `ORIGIN`."""

    @classmethod
    def local(cls, holds: Bools) -> Self:
        """Every station serves its own users what it holds, and nothing is routed yet."""
        own = np.arange(len(holds), dtype=np.int32)[:, None]
        return cls(holds, np.where(holds, own, np.int32(ORIGIN)))


def route(problem: HierarchicalProblem, plan: Placement, spare: Floats) -> None:
    """Route what the origin still serves over the `spare[source, station]` link capacity.

    This is Procedure 2 of Algorithm 1: by falling load, each over the holder's link that has most
    capacity left. `plan.source` and `spare` change in place.
    """
    for cell in range(MACRO + 1, problem.stations):
        load = problem.load[cell]
        on_offer = plan.holds[spare[:, cell] > 0].any(axis=0)
        waiting = np.flatnonzero(on_offer & (plan.source[cell] == ORIGIN) & (load > 0))
        waiting = waiting[np.argsort(-load[waiting], kind="stable")]
        _route_in_order(cell, waiting, load, plan.holds, plan.source, spare)


@kernel
def _route_in_order(
    cell: int, contents: Ints, load: Floats, holds: Bools, source: Ints, spare: Floats
) -> None:
    for content in contents:
        best, most = 0, -1.0
        for holder in range(len(holds)):
            if holds[holder, content] and spare[holder, cell] > most:
                best, most = holder, spare[holder, cell]
        if load[content] <= most:
            source[cell, content] = best
            spare[best, cell] -= load[content]
