"""Section V-A's choice of unicast or multicast for each request profile, as an integer programme.

(28) prices a multicast for the dearest cell that asks, so unicast is cheaper where that cell lacks
little and the others are near the macro station.
"""

from collections.abc import Sequence
from dataclasses import replace

import highspy
import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.errors import InputError
from cellcache.placement.coded.delivery import Delivery, priced
from cellcache.placement.coded.problem import OPTIMAL_GAP, CodedProblem, CodedSolution
from cellcache.placement.coded.programme import Relaxation, request_profiles

_MOST_CELLS = 10
_MOST_CHOICES = 200_000


def check_cells(problem: CodedProblem) -> None:
    if problem.cells > _MOST_CELLS or 2**problem.cells * len(problem.sizes) > _MOST_CHOICES:
        raise InputError(
            f"A choice per request profile takes at most {_MOST_CELLS} cells, and "
            f"{_MOST_CHOICES:,} for the files times 2 to the power of the cells. Use fewer."
        )


def choose_per_profile(
    problem: CodedProblem, delivery: Delivery, starts: Sequence[CodedSolution], seconds: float
) -> CodedSolution:
    """The best placement found in `seconds`, which is never worse than any of `starts`."""
    found = [_priced_per_profile(problem, delivery, x.fractions, x.reach) for x in starts]
    bound, typical = 0.0, min(solution.objective for solution in found)
    if typical > 0:
        programme = _Choices(problem, delivery, problem.cells, typical)
        programme.limit_storage()
        if solved := programme.solve(seconds):
            fractions, reach, bound = solved
            fractions = problem.storage.shrink(fractions, problem.sizes)
            found.append(_priced_per_profile(problem, delivery, fractions, reach))
    best = min(found, key=lambda solution: solution.objective)
    return replace(best, bound=float(np.clip(bound, 0, best.objective)))


def _priced_per_profile(
    problem: CodedProblem, delivery: Delivery, fractions: Floats, reach: Floats
) -> CodedSolution:
    """The multicast cost (28), less what unicast saves in the profiles where it is cheaper."""
    solution = priced(problem, delivery, fractions, reach)
    lacking, saved = 1 - solution.reach, np.zeros(len(problem.sizes))
    for asks, chance in zip(*request_profiles(problem.asked), strict=True):
        multicast = delivery.macro_cost[asks].max() * lacking[asks].max(axis=0)
        saved += chance * np.maximum(multicast - delivery.macro_cost[asks] @ lacking[asks], 0)
    return replace(solution, objective=max(solution.objective - float(saved @ problem.sizes), 0))


class _Choices(Relaxation):
    """What a cell lacks comes by multicast or by unicast, and a binary variable allows one."""

    def _list_profiles(self, cells: Ints) -> None:
        asks, chance = request_profiles(self._problem.asked[cells])
        profile, member = np.nonzero(asks)
        cost = self._macro_cost[cells]
        multicast = self._variables(chance * (asks * cost).max(axis=1)[:, None])
        unicast = self._variables(chance[profile] * cost[member, None])
        is_unicast = self._variables(np.zeros(chance.shape))

        rows = np.arange(unicast.size).reshape(unicast.shape)
        lacking = self._lacking[cells[member]]
        covered = [(lacking, rows, 1.0), (unicast, rows, -1.0), (multicast[profile], rows, -1.0)]
        self._rows([*covered], -np.inf, np.zeros(rows.size))
        self._at_least(is_unicast[profile], unicast)
        rows = np.arange(multicast.size).reshape(multicast.shape)
        self._rows([(multicast, rows, 1.0), (is_unicast, rows, 1.0)], -np.inf, np.ones(rows.size))

        whole = np.full(is_unicast.size, highspy.HighsVarType.kInteger.value, np.uint8)
        self._highs.changeColsIntegrality(len(whole), is_unicast.ravel(), whole)
        self._highs.setOptionValue("mip_rel_gap", OPTIMAL_GAP / 10)

    def _bound(self) -> float | None:
        info = self._highs.getInfo()
        is_feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        return info.mip_dual_bound if is_feasible else None
