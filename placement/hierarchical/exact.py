"""Problem (5) as a mixed-integer programme for HiGHS."""

import time

import numpy as np
from scipy.optimize import LinearConstraint
from scipy.sparse import csr_array

from cellcache.arrays import Bools, Floats
from cellcache.placement.hierarchical.problem import HierarchicalProblem, Placement, route
from cellcache.placement.milp import cover, matrix, minimise, scale_to

_CAPACITY_BITS = 12
_OBJECTIVE_BITS = 16


def solve_exactly(
    problem: HierarchicalProblem, time_limit: float
) -> tuple[Placement | None, float]:
    """The best plan that HiGHS finds in `time_limit` seconds, if any, and its bound."""
    deadline = time.monotonic() + time_limit
    model = _HierarchicalModel(problem)
    if not model.gain.any():
        return None, 0.0
    scale = scale_to(_OBJECTIVE_BITS, model.gain.max())
    constraints, cuts = model.constraints(), model.cuts_against
    chosen, bound = minimise(
        -scale * model.gain, model.whole, 1, constraints, cuts, deadline=deadline, gap=1e-8
    )
    return None if chosen is None else model.plan(chosen), float(-bound / scale)


class _HierarchicalModel:
    """The variables are copies x, routes y over links that can fill up, and free routes.

    One continuous free route per cell and content stands for all the links that cannot fill up.
    """

    def __init__(self, problem: HierarchicalProblem) -> None:
        self.problem = problem
        load, link = problem.load, problem.link
        storable = (problem.size <= problem.capacity[:, None]) & load.any(axis=0)
        sendable = storable[:, None] & (load > 0) & (load <= link[:, :, None])
        self.loose = (sendable * load).sum(axis=2) <= link
        self.copies = np.nonzero(storable)
        self.routes = np.nonzero(sendable & ~self.loose[:, :, None])
        self.free_sources = sendable & self.loose[:, :, None]
        self.free = np.nonzero(self.free_sources.any(axis=0))
        station, content = (
            np.concatenate([self.copies[axis], self.routes[axis + 1], self.free[axis]])
            for axis in (0, 1)
        )
        self.demand = station * len(problem.size) + content
        self.gain = load[station, content]
        counts = [len(self.copies[0]), len(self.routes[0])]
        self.x, self.y, self.z = np.split(np.arange(len(self.gain)), np.cumsum(counts))
        self.whole = np.arange(len(self.gain)) < sum(counts)
        self.knapsacks, self.limits = self._knapsacks()

    def constraints(self) -> list[LinearConstraint]:
        """(5b) to (5g). Each capacity is scaled on its own, as HiGHS's tolerances are absolute."""
        scale = scale_to(_CAPACITY_BITS, self.limits)
        served_once = matrix(len(self.gain), (self.demand, np.arange(len(self.gain)), 1.0))
        return [
            LinearConstraint(self.knapsacks * scale[:, None], ub=self.limits * scale),
            LinearConstraint(served_once, ub=1),
            LinearConstraint(self._sent_only_if_stored(), ub=0),
        ]

    def cuts_against(self, chosen: Bools) -> list[LinearConstraint]:
        """Forbid each set that overfills a cache or a link by less than HiGHS notices."""
        cuts = []
        for row in np.flatnonzero(self.knapsacks @ chosen > self.limits):
            weight = self.knapsacks[[row]].toarray()[0] * chosen
            too_many = cover(weight, self.limits[row])
            members = matrix(len(self.gain), (0, too_many, 1.0))
            cuts.append(LinearConstraint(members, ub=len(too_many) - 1))
        return cuts

    def plan(self, chosen: Bools) -> Placement:
        holds = np.zeros(self.problem.load.shape, np.bool_)
        holds[self.copies] = chosen[self.x]
        plan = Placement.local(holds)
        source, station, content = (axis[chosen[self.y]] for axis in self.routes)
        plan.source[station, content] = source
        route(self.problem, plan, np.where(self.loose, self.problem.link, 0))
        return plan

    def _knapsacks(self) -> tuple[csr_array, Floats]:
        """A row per cache, then one per link."""
        problem, (source, station, _) = self.problem, self.routes
        limits = np.concatenate([problem.capacity, np.where(self.loose, 0, problem.link).ravel()])
        rows = np.concatenate([self.copies[0], (source + 1) * problem.stations + station])
        weights = np.concatenate([problem.size[self.copies[1]], self.gain[self.y]])
        return matrix(
            len(self.gain), (rows, np.arange(len(rows)), weights), rows=len(limits)
        ), limits

    def _sent_only_if_stored(self) -> csr_array:
        copy, free = np.zeros((2, *self.problem.load.shape), np.int64)
        copy[self.copies], free[self.free] = self.x, self.z
        source, station, content = np.nonzero(self.free_sources)
        sent = np.concatenate([self.y, self.z])
        rows = np.concatenate([sent, self.y, free[station, content]]) - len(self.x)
        stored = [copy[self.routes[0], self.routes[2]], copy[source, content]]
        signs = np.where(np.arange(len(rows)) < len(sent), 1.0, -1.0)
        return matrix(len(self.gain), (rows, np.concatenate([sent, *stored]), signs))
