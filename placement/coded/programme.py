"""Solves (25) and (29) for any costs between cells: a linear programme with cutting planes."""

import time
from dataclasses import replace
from typing import Literal

import highspy
import numpy as np
from scipy.sparse import csr_array

from cellcache.arrays import Bools, Floats, Ints
from cellcache.errors import InputError
from cellcache.placement.coded.delivery import Delivery, backhaul_weights, priced
from cellcache.placement.coded.problem import OPTIMAL_GAP, CodedProblem, CodedSolution
from cellcache.progress import progress

MOST_VARIABLES = 3_000_000
_ROW_TOLERANCE = 1e-9

_Term = tuple[Ints, Ints | int, Floats | float]
"""Variables, the rows that they appear in, and their coefficients."""

Method = Literal["auto", "enumeration", "cutting-planes"]
_LARGEST_LISTED = {"auto": 5, "enumeration": 2**31, "cutting-planes": 1}
_MOST_ROUNDS = 1000


class Relaxation:
    """Variables, each per file: q per cell, z per link, and what each cell still lacks.

    Groups of up to `largest_listed` cells get a variable per request profile, as in Section V-A.
    Each larger one gets a single variable for its backhaul cost, which only cuts hold up. HiGHS
    is called directly because SciPy's interface cannot go on from the last basis.
    """

    def __init__(
        self, problem: CodedProblem, delivery: Delivery, largest_listed: int, typical_cost: float
    ) -> None:
        self._problem, self._macro_cost = problem, delivery.macro_cost
        # Solver tolerances are absolute, so a file's size and cost are scaled to about 1.
        self._sizes = problem.sizes / problem.sizes.mean()
        self._cost_unit = typical_cost / problem.sizes.sum()
        self._highs = highspy.Highs()
        self._highs.silent()
        self._highs.setOptionValue("primal_feasibility_tolerance", _ROW_TOLERANCE)
        self._highs.setOptionValue("dual_feasibility_tolerance", _ROW_TOLERANCE)
        listed = [cells for cells in delivery.groups if len(cells) <= largest_listed]
        links = int(np.isfinite(delivery.sharing_cost).sum())
        _check_size(len(problem.sizes) * (links + sum(2 ** len(cells) for cells in listed)))
        self._stored = self._variables(np.zeros(problem.asked.shape))
        self._lacking = self._variables(np.zeros(problem.asked.shape))
        self._add_sharing(delivery.sharing_cost)
        for cells in listed:
            self._list_profiles(cells)
        self._cut_groups = [
            (cells, self._variables(np.full(len(problem.sizes), self._cost_unit)))
            for cells in delivery.groups
            if len(cells) > largest_listed
        ]

    def limit_storage(self) -> None:
        storage = self._problem.storage
        room = np.minimum(storage.room / self._problem.sizes.mean(), self._stored.size)
        self._rows([(self._stored, storage.pool[:, None], self._sizes)], -np.inf, room)

    def fix_fractions(self, fractions: Floats) -> None:
        values = fractions.ravel()
        self._highs.changeColsBounds(len(values), self._stored.ravel(), values, values)

    def solve(self, seconds: float) -> tuple[Floats, Floats, float] | None:
        """Fractions, reach and a lower bound on the cost; None if `seconds` did not suffice."""
        if seconds <= 0:
            return None
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + seconds)
        self._highs.run()
        if (bound := self._bound()) is None:
            return None
        self._values = np.array(self._highs.getSolution().col_value)
        fractions = np.clip(self._values[self._stored], 0, 1) + 0.0
        reach = np.clip(1 - self._values[self._lacking], fractions, 1)
        return fractions, reach, float(bound * self._cost_unit * self._problem.sizes.mean())

    def _bound(self) -> float | None:
        """None unless the last run left a solution to read."""
        is_solved = self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return self._highs.getObjectiveValue() if is_solved else None

    def add_cuts(self, need: Floats, only_violated: bool = True) -> int:
        """Add each file's cut that is tight where cells lack packets in the order of `need`."""
        added = 0
        for cells, backhaul in self._cut_groups:
            asked, lacking = self._problem.asked[cells], self._lacking[cells]
            weights = backhaul_weights(self._macro_cost[cells], asked, need[cells])
            weights /= self._cost_unit
            files = np.arange(len(backhaul))
            if only_violated:
                excess = (weights * self._values[lacking]).sum(axis=0) - self._values[backhaul]
                files = files[excess > 2 * _ROW_TOLERANCE]
            rows = np.arange(len(files))
            terms: list[_Term] = [
                (lacking[:, files], rows, weights[:, files]),
                (backhaul[files], rows, -1.0),
            ]
            self._rows(terms, -np.inf, np.zeros(len(files)))
            added += len(files)
        return added

    def _add_sharing(self, sharing_cost: Floats) -> None:
        """(25d) and (25e), where a cell always uses its own packets."""
        fetcher, source = np.nonzero(np.isfinite(sharing_cost))
        unit_cost = sharing_cost[fetcher, source][:, None]
        fetched = self._variables(unit_cost * self._problem.asked[fetcher])
        self._at_least(self._stored[source], fetched)
        rows = np.arange(self._stored.size).reshape(self._stored.shape)
        terms: list[_Term] = [
            (self._stored, rows, 1.0),
            (self._lacking, rows, 1.0),
            (fetched, rows[fetcher], 1.0),
        ]
        self._rows(terms, 1.0, np.ones(rows.size))

    def _list_profiles(self, cells: Ints) -> None:
        """A profile's transmission covers those of two smaller profiles that make it up."""
        asks, chance = request_profiles(self._problem.asked[cells])
        profiles, price = np.arange(1, len(asks) + 1), (asks * self._macro_cost[cells]).max(axis=1)
        sent = self._variables(chance * price[:, None])
        first = profiles & -profiles
        self._at_least(sent, self._lacking[cells[np.log2(first).astype(int)]])
        self._at_least(sent[profiles != first], sent[(profiles - first)[profiles != first] - 1])

    def _variables(self, unit_cost: Floats) -> Ints:
        """New variables from 0 up, with the files on the last axis."""
        count, cost = unit_cost.size, (unit_cost / self._cost_unit * self._sizes).ravel()
        columns = self._highs.getNumCol() + np.arange(count)
        self._highs.addVars(count, np.zeros(count), np.full(count, np.inf))
        self._highs.changeColsCost(count, columns, cost)
        return columns.reshape(unit_cost.shape)

    def _at_least(self, larger: Ints, smaller: Ints) -> None:
        rows = np.arange(larger.size).reshape(larger.shape)
        self._rows([(smaller, rows, 1.0), (larger, rows, -1.0)], -np.inf, np.zeros(rows.size))

    def _rows(self, terms: list[_Term], low: float, high: Floats) -> None:
        spread = [[part.ravel() for part in np.broadcast_arrays(*term)] for term in terms]
        columns, rows, values = (np.concatenate(parts) for parts in zip(*spread, strict=True))
        matrix = csr_array((values, (rows, columns)), shape=(len(high), self._highs.getNumCol()))
        lows = np.full(len(high), low)
        self._highs.addRows(
            len(high), lows, high, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )


def request_profiles(asked: Floats) -> tuple[Bools, Floats]:
    """Every set of cells that may ask, `[profile, cell]`, and its chance, `[profile, file]`.

    Cell k is in profile p if bit k of p + 1 is set.
    """
    asks = np.arange(1, 2 ** len(asked))[:, None] >> np.arange(len(asked)) & 1 == 1
    chance = np.ones((len(asks), asked.shape[1]))
    for cell, own in enumerate(asked):
        chance *= np.where(asks[:, cell, None], own, 1 - own)
    return asks, chance


def _check_size(variables: int) -> None:
    if variables > MOST_VARIABLES:
        raise InputError(
            f"The linear programme would have {variables:,} variables, and {MOST_VARIABLES:,} is "
            "the limit. Use fewer files or links, cutting planes, or the in-cluster scheme."
        )


def solve_programme(
    problem: CodedProblem,
    delivery: Delivery,
    start: Floats,
    *,
    keep_start: bool = False,
    method: Method = "auto",
    time_limit: float = np.inf,
) -> CodedSolution:
    """Improve on the feasible fractions `start`, or with `keep_start` choose only what is shared.

    Request profiles are listed for small groups. For larger ones, cutting planes bound the
    multicast term from below until the best solution meets that bound, or time is up.
    """
    deadline = time.monotonic() + time_limit
    reaches = (start, delivery.most_reach(start))
    best = min((priced(problem, delivery, start, reach) for reach in reaches), key=_objective)
    if best.objective <= 0:
        return best
    relaxation = Relaxation(problem, delivery, _LARGEST_LISTED[method], best.objective)
    if keep_start:
        relaxation.fix_fractions(start)
    else:
        relaxation.limit_storage()
    by_cost = np.broadcast_to(delivery.macro_cost[:, None], start.shape)
    for need in (problem.asked, -problem.asked, by_cost, -by_cost):
        relaxation.add_cuts(need, only_violated=False)
    bound = 0.0
    for _ in progress(range(_MOST_ROUNDS), "Cutting planes, rounds"):
        relaxed = relaxation.solve(deadline - time.monotonic())
        if relaxed is None:
            break
        fractions, reach, bound = relaxed
        fractions = fractions if keep_start else problem.storage.shrink(fractions, problem.sizes)
        best = min(best, priced(problem, delivery, fractions, reach), key=_objective)
        if bound >= best.objective * (1 - OPTIMAL_GAP / 10) or not relaxation.add_cuts(-reach):
            break
    return replace(best, bound=min(bound, best.objective))


def _objective(solution: CodedSolution) -> float:
    return solution.objective
