"""The placement problem as a mixed-integer programme for HiGHS."""

import time

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from cellcache.arrays import Bools, Floats, Ints
from cellcache.placement.comp.problem import Problem
from cellcache.placement.highs import silenced_stdout

_KNOWN_COST = 1e4
"""HiGHS's tolerances are absolute, so costs are scaled until the known placement has this."""
_DEAREST = 1e12
"""Costs are cut off here. That can only lower the bound."""
_FULL_CACHE = 1e3

_Term = tuple[Ints | int, Ints, Floats | float]
"""Rows, variables and coefficients, which broadcast."""


def solve_exactly(problem: Problem, known: float, time_limit: float) -> tuple[Bools | None, float]:
    """The best placement that HiGHS finds in time, if any, and its lower bound on `total_time`.

    `known` is the total time of a good placement.
    """
    deadline = time.monotonic() + time_limit
    model, unit = _Model(problem), known / _KNOWN_COST
    constraints, bound = model.constraints(), problem.least_time
    while (seconds := deadline - time.monotonic()) > 0:
        with silenced_stdout():
            result = milp(
                np.minimum(model.cost, _DEAREST * unit) / unit,
                integrality=np.arange(len(model.cost)) < model.stored.size,
                bounds=Bounds(0, model.most),
                constraints=constraints,
                options={"time_limit": seconds, "mip_rel_gap": 1e-9},
            )
        if result.x is None:
            break
        bound = max(bound, problem.least_time + result.mip_dual_bound * unit)
        holds = result.x[model.stored] > 0.5
        overfull = np.flatnonzero(holds @ problem.size > problem.capacity)
        if not len(overfull):
            return holds, bound
        constraints += [model.cut(station, holds[station]) for station in overfull.tolist()]
    return None, bound


class _Model:
    """Per station and content: the copy x, and the shares of the load that go by single
    transmission, over the backhaul and over any unlimited link. Then one flow per limited link.
    """

    def __init__(self, problem: Problem) -> None:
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

    def cut(self, station: int, held: Bools) -> LinearConstraint:
        """Forbid a set that overfills a cache by less than HiGHS notices."""
        size, room = self.problem.size * held, self.problem.capacity[station]
        largest = np.argsort(-size)[: np.count_nonzero(size)]
        cover = largest[: np.count_nonzero(size[largest].cumsum() <= room) + 1]
        # As many contents, none smaller than the largest of these, would not fit either.
        barred = np.union1d(cover, np.flatnonzero(self.problem.size >= size.max()))
        return self._at_most(len(cover) - 1, (0, self.stored[station, barred], 1))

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

    def _at_most(self, limit: Floats | float, *terms: _Term) -> LinearConstraint:
        parts = zip(*(np.broadcast_arrays(*term) for term in terms), strict=True)
        rows, variables, values = (np.concatenate(part, axis=None) for part in parts)
        shape = (rows.max() + 1, len(self.cost))
        return LinearConstraint(coo_array((values, (rows, variables)), shape, float), ub=limit)


def _share(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.zeros(part.shape), where=whole > 0)
