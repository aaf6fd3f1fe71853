"""The placement problem as a mixed-integer programme for HiGHS."""

import time

import numpy as np
from scipy.optimize import LinearConstraint

from cellcache.arrays import Bools, Floats
from cellcache.placement.comp.problem import CompProblem
from cellcache.placement.milp import Term, cover, matrix, minimise

_KNOWN_COST = 1e4
"""HiGHS's tolerances are absolute, so costs are scaled until the known placement has this."""
_DEAREST = 1e12
"""Costs are cut off here. That can only lower the bound."""
_FULL_CACHE = 1e3


def solve_exactly(
    problem: CompProblem, known: float, time_limit: float
) -> tuple[Bools | None, float]:
    """The best placement that HiGHS finds in time, if any, and its lower bound on `total_time`.

    `known` is the total time of a good placement.
    """
    deadline = time.monotonic() + time_limit
    model, unit = _CompModel(problem), known / _KNOWN_COST
    chosen, bound = minimise(
        np.minimum(model.cost, _DEAREST * unit) / unit,
        np.arange(len(model.cost)) < model.stored.size,
        model.most,
        model.constraints(),
        model.cuts_against,
        deadline=deadline,
        gap=1e-9,
    )
    holds = None if chosen is None else chosen[model.stored]
    return holds, problem.least_time + max(bound, 0) * unit


class _CompModel:
    """Per station and content: the copy x, and the shares of the load that go by single
    transmission, over the backhaul and over any unlimited link. Then one flow per limited link.
    """

    def __init__(self, problem: CompProblem) -> None:
        self.problem = problem
        radio, load, link = problem.radio, problem.load, problem.useful_link
        shares = np.arange(4 * load.size).reshape(4, *load.shape)
        self.stored, self.single, self.missed, self.shared = shares
        self.pair = self.stored  # the row of a constraint per station and content
        self.source, self.station = np.nonzero((link > 0) & np.isfinite(link))
        self.limit = link[self.source, self.station, None]
        # A flow counts in the most that it can be, so that no coefficient exceeds 1.
        self.flow_unit = np.minimum(load[self.station], self.limit)
        self.flow = shares.size + np.arange(self.flow_unit.size).reshape(self.flow_unit.shape)
        costs = (
            np.zeros(load.shape),
            load * radio.joint_gain[:, None],
            load * radio.backhaul_time,
            load * radio.x2_time,
            self.flow_unit * radio.x2_time,
        )
        self.cost = np.concatenate(costs, axis=None)
        self.most = np.ones(len(self.cost))
        self.most[self.stored] = problem.fits & load.any(axis=0)

    def constraints(self) -> list[LinearConstraint]:
        return [self._storage(), self._served(), self._joint(), *self._sharing()]

    def cuts_against(self, chosen: Bools) -> list[LinearConstraint]:
        """Forbid each set that overfills a cache by less than HiGHS notices."""
        problem, holds, cuts = self.problem, chosen[self.stored], []
        for station in np.flatnonzero(holds @ problem.size > problem.capacity):
            size = problem.size * holds[station]
            too_many = cover(size, problem.capacity[station])
            # As many contents, none smaller than the largest of these, would not fit either.
            barred = np.union1d(too_many, np.flatnonzero(problem.size >= size.max()))
            cuts.append(self._at_most(len(too_many) - 1, (0, self.stored[station, barred], 1)))
        return cuts

    def _storage(self) -> LinearConstraint:
        problem = self.problem
        share = _share(problem.size * problem.fits, problem.capacity[:, None])
        rows = np.arange(problem.stations)[:, None]
        return self._at_most(_FULL_CACHE, (rows, self.stored, _FULL_CACHE * share))

    def _served(self) -> LinearConstraint:
        flow_share = _share(self.flow_unit, self.problem.load[self.station])
        return self._at_most(
            -1,
            *((self.pair, way, -1) for way in (self.stored, self.missed, self.shared)),
            (self.pair[self.station], self.flow, -flow_share),
        )

    def _joint(self) -> LinearConstraint:
        """Transmission is single unless every member of the cluster holds the content."""
        station, member = np.nonzero(self.problem.radio.cluster)
        rows = np.arange(self.stored[member].size).reshape(len(member), -1)
        return self._at_most(-1, (rows, self.single[station], -1), (rows, self.stored[member], -1))

    def _sharing(self) -> list[LinearConstraint]:
        """Only a holder sends, and a link keeps to its capacity.

        A station that transmits jointly fetches nothing. Taking that share off its cluster's
        copies changes no whole placement, but makes the relaxation far tighter.
        """
        cluster, unlimited = self.problem.radio.cluster, np.isinf(self.problem.useful_link)
        source, station = np.nonzero(unlimited)
        members = np.broadcast_to((unlimited.T & cluster).sum(axis=1)[:, None], self.pair.shape)
        constraints = [
            self._at_most(
                -members.ravel(),
                (self.pair, self.shared, 1),
                (self.pair, self.single, -members),
                (self.pair[station], self.stored[source], -1),
            )
        ]
        if self.flow.size:
            rows = self.flow - self.flow.min()
            member = np.broadcast_to(1.0 * cluster[self.station, self.source, None], rows.shape)
            held = ((rows, self.flow, 1), (rows, self.stored[self.source], -1))
            constraints += [
                self._at_most(-member.ravel(), *held, (rows, self.single[self.station], -member)),
                self._at_most(
                    1, (np.arange(len(rows))[:, None], self.flow, self.flow_unit / self.limit)
                ),
            ]
        return constraints

    def _at_most(self, limit: Floats | float, *terms: Term) -> LinearConstraint:
        return LinearConstraint(matrix(len(self.cost), *terms), ub=limit)


def _share(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.zeros(part.shape), where=whole > 0)
