"""Which cache serves the load that a cell's own cache does not."""

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import kernel
from cellcache.placement.hierarchical.problem import ORIGIN, Plan, Problem
from cellcache.placement.network import MACRO


def route(problem: Problem, plan: Plan, spare: Floats) -> None:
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
