"""Every way of placing contents in Lin et al.'s stations, under its name."""

from dataclasses import dataclass

import numpy as np

from cellcache.arrays import Bools
from cellcache.errors import InputError, unknown
from cellcache.placement.comp.bound import lower_bound
from cellcache.placement.comp.genetic import evolve
from cellcache.placement.comp.problem import CompProblem
from cellcache.placement.comp.search import search
from cellcache.placement.fill import fill_by_score
from cellcache.placement.settings import GeneticSettings
from cellcache.progress import log

METHODS = ("fast", "genetic", "csc", "ctc", "mpc-st")
_ROUNDS = 9
_ALWAYS_EXACT = 50
"""Stations times contents. In problems this small a single content can decide several percent."""
_MOST_EXACT = 1_000_000
"""Stations squared times contents. On larger models HiGHS overruns its time limit."""
_PROVEN = 1e-7


@dataclass(frozen=True)
class CompSolution:
    holds: Bools
    """`[station, content]`."""
    delay: float
    """The mean over all requests, with only the kinds of cooperation that the method uses."""
    delay_without_caching: float
    bound: float | None
    """No placement has less delay. The genetic algorithm and the popular placements give none."""

    @property
    def normalised_delay(self) -> float:
        return self.delay / self.delay_without_caching if self.delay_without_caching else 1.0

    @property
    def gap(self) -> float | None:
        """The most that `delay` can exceed the optimum, as a share of `bound`."""
        if self.bound is None:
            return None
        return self.delay / self.bound - 1 if self.bound else 0.0


def place(
    problem: CompProblem,
    method: str = "fast",
    *,
    exact: bool = False,
    time_limit: float = 60,
    seed: int = 0,
) -> CompSolution:
    """Choose what each station stores in `problem`, by one of the `METHODS`.

    With `exact`, HiGHS gets `time_limit` seconds to close the gap of `fast` or `csc`. `seed` is
    for the genetic algorithm. Returns the placement, its delay and a bound.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if exact and method not in ("fast", "csc"):
        raise InputError(f"The method {method!r} has no exact form; leave out one of the two.")
    if not time_limit > 0:
        raise InputError(f"The time limit is {time_limit}; give a number of seconds above 0.")
    if method in ("csc", "mpc-st"):
        problem = problem.without_joint_transmission()
    bound = None
    if method in ("ctc", "mpc-st"):
        problem, holds = problem.without_sharing(), most_popular(problem)
    elif method == "genetic":
        holds = evolve(problem, GeneticSettings(), seed)
    else:
        holds, least = _optimise(problem, exact, time_limit, seed)
        bound = problem.per_request(least)
    return CompSolution(holds, problem.delay(holds), problem.delay(problem.empty()), bound)


def most_popular(problem: CompProblem) -> Bools:
    """Each station stores what fits, by falling request rate, down to what nobody asks for."""
    holds = problem.empty()
    for row, rate, capacity in zip(holds, problem.request_rate, problem.capacity, strict=True):
        row[fill_by_score(rate, problem.size, capacity, held=np.ones_like(row))] = True
    return holds


def _optimise(
    problem: CompProblem, exact: bool, time_limit: float, seed: int
) -> tuple[Bools, float]:
    holds, prices = search(problem, most_popular(problem), _ROUNDS, seed)
    time = problem.total_time(holds)
    bound = lower_bound(problem, prices, time)
    if bound >= time * (1 - _PROVEN) or not (exact or holds.size <= _ALWAYS_EXACT):
        return holds, bound
    if holds.size * problem.stations > _MOST_EXACT:
        log.warning("The problem is too large for the exact solver. This is the fast one's result.")
        return holds, bound
    # scipy.optimize takes longer to import than most problems take without it.
    from cellcache.placement.comp.exact import solve_exactly

    found, proven = solve_exactly(problem, time, time_limit)
    if found is not None and problem.total_time(found) < time:
        holds, time = found, problem.total_time(found)
    bound = min(max(bound, proven), time)
    if bound < time * (1 - _PROVEN):
        log.warning(
            "HiGHS, given %g s, left a gap of %.3g%%.", time_limit, 100 * (1 - bound / time)
        )
    return holds, bound
