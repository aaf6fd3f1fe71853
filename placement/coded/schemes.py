"""The paper's schemes on arrays. Each takes a shared budget or fixed caches."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cellcache.arrays import Floats
from cellcache.errors import InputError
from cellcache.placement.coded.clusters import Cluster, check_partition
from cellcache.placement.coded.delivery import Delivery, priced
from cellcache.placement.coded.holders import choose_holders
from cellcache.placement.coded.knapsack import (
    equal_in_cluster,
    fill_envelopes,
    most_popular,
    unicast,
    uniform,
)
from cellcache.placement.coded.problem import CodedProblem, CodedSolution, request_rate
from cellcache.placement.coded.profiles import check_cells, choose_per_profile
from cellcache.placement.coded.programme import Method, solve_programme


def solve_unicast(problem: CodedProblem, macro_cost: Floats | None = None) -> CodedSolution:
    """The least load (6), or with `macro_cost` the least cost (26)."""
    cost = np.ones(problem.cells) if macro_cost is None else macro_cost
    delivery = _delivery(problem, cost, None, multicast=False)
    return _proven(priced(problem, delivery, unicast(problem, delivery.macro_cost)))


def solve_multicast(problem: CodedProblem, time_limit: float = np.inf) -> CodedSolution:
    """The least multicast load (19)."""
    everyone = Cluster(np.arange(problem.cells), macro_cost=1.0)
    return solve_cluster_direct(problem, [everyone], time_limit=time_limit)


def solve_cooperative(
    problem: CodedProblem, macro_cost: Floats, sharing_cost: Floats, time_limit: float = np.inf
) -> CodedSolution:
    """(25). `sharing_cost[cell, source]` is infinite where there is no link."""
    delivery = _delivery(problem, macro_cost, sharing_cost, multicast=False).with_cheap_links()
    start = unicast(problem, delivery.macro_cost)
    return solve_programme(problem, delivery, start, time_limit=time_limit)


def solve_multicast_cooperative(
    problem: CodedProblem,
    macro_cost: Floats,
    sharing_cost: Floats,
    *,
    all_links: bool = False,
    method: Method = "auto",
    time_limit: float = np.inf,
) -> CodedSolution:
    """(29). Unless `all_links`, only links cheaper than the macro station count (Section VI)."""
    delivery = _delivery(problem, macro_cost, sharing_cost, multicast=True)
    delivery = delivery if all_links else delivery.with_cheap_links()
    start = unicast(problem, delivery.macro_cost)
    return solve_programme(problem, delivery, start, method=method, time_limit=time_limit)


def solve_per_profile(
    problem: CodedProblem, macro_cost: Floats, sharing_cost: Floats, time_limit: float = np.inf
) -> CodedSolution:
    """(29), with unicast or multicast chosen for each request profile (Section V-A)."""
    delivery = _delivery(problem, macro_cost, sharing_cost, multicast=True).with_cheap_links()
    deadline = time.monotonic() + time_limit
    check_cells(problem)
    starts = [
        solve(problem, macro_cost, sharing_cost, time_limit=time_limit / 4)
        for solve in (solve_cooperative, solve_multicast_cooperative)
    ]
    return choose_per_profile(problem, delivery, starts, deadline - time.monotonic())


def solve_cluster(
    problem: CodedProblem, clusters: Sequence[Cluster], *, as_printed: bool = False
) -> CodedSolution:
    """(39), in which a cluster's cells store equal fractions.

    Every cell's copy counts against the budget. `as_printed`, (39e) counts one copy a cluster, so
    the cells store more than the budget.
    """
    check_partition(clusters, problem.cells)
    fractions = equal_in_cluster(problem, clusters, as_printed=as_printed)
    return _proven(_best_sharing(problem, clusters, fractions, True))


def solve_cluster_direct(
    problem: CodedProblem,
    clusters: Sequence[Cluster],
    *,
    multicast: bool = True,
    time_limit: float = np.inf,
) -> CodedSolution:
    """(31), where a cluster's cells may differ. Without `multicast`, in-cluster sharing alone."""
    check_partition(clusters, problem.cells)
    if problem.storage.is_shared:
        fractions, bound = fill_envelopes(problem, clusters, multicast), np.inf
    else:
        fractions, bound = choose_holders(problem, clusters, multicast, time_limit=time_limit)
        fractions = problem.storage.shrink(fractions, problem.sizes)
    solution = _best_sharing(problem, clusters, fractions, multicast)
    return replace(solution, bound=min(max(bound, 0.0), solution.objective))


def solve_baseline(
    problem: CodedProblem, by_popularity: bool, delivery: Delivery | None = None
) -> CodedSolution:
    """The uniform or the popularity placement, in caches of equal size unless they are fixed.

    The objective is the multicast load, or the cost of the best sharing that `delivery` allows.
    """
    fractions = most_popular(problem) if by_popularity else uniform(problem)
    if delivery is not None:
        return solve_programme(problem, delivery, fractions, keep_start=True)
    multicast = Delivery.of(np.ones(problem.cells), None, multicast=True)
    return _proven(priced(problem, multicast, fractions))


def _delivery(
    problem: CodedProblem, macro_cost: Floats, sharing_cost: Floats | None, multicast: bool
) -> Delivery:
    if np.shape(macro_cost) != (problem.cells,):
        raise InputError(f"Give one macro cost for each of the {problem.cells} cells.")
    return Delivery.of(macro_cost, sharing_cost, multicast)


def _proven(solution: CodedSolution) -> CodedSolution:
    return replace(solution, bound=solution.objective)


def _best_sharing(
    problem: CodedProblem, clusters: Sequence[Cluster], fractions: Floats, multicast: bool
) -> CodedSolution:
    reach, objective = np.empty_like(fractions), 0.0
    for cluster in clusters:
        cells = cluster.cells
        reach[cells], costs = _share_in(cluster, problem.asked[cells], fractions[cells], multicast)
        objective += float(costs @ problem.sizes)
    return CodedSolution(fractions, reach, objective, 0.0)


def _share_in(
    cluster: Cluster, asked: Floats, fractions: Floats, multicast: bool
) -> tuple[Floats, Floats]:
    """The best reach in one cluster, and each file's cost per unit of size.

    Think of a file as levels from 0 to 1, where a cell lacks those above its fraction. All who
    lack a level fetch it from their neighbours, or none does. The more that lack it, the more a
    multicast saves, so fetching stops at one level for the whole cluster.
    """
    order = np.argsort(fractions, axis=0, kind="stable")
    bottoms, chance = (np.take_along_axis(values, order, axis=0) for values in (fractions, asked))
    lengths = np.diff(bottoms, axis=0, append=1)
    askers = np.cumsum(chance, axis=0)
    sent = -np.expm1(-np.cumsum(request_rate(chance), axis=0)) if multicast else askers
    costs = cluster.macro_cost * (sent * lengths).sum(axis=0)
    if not np.isfinite(cluster.sharing_cost):
        return fractions, costs
    saving = cluster.macro_cost * sent - cluster.sharing_cost * askers
    fetched = np.clip(fractions.sum(axis=0) - bottoms, 0, lengths) * (saving > 0)
    level = np.where(fetched > 0, bottoms + fetched, 0).max(axis=0)
    return np.clip(fractions, level, 1), np.maximum(costs - (saving * fetched).sum(axis=0), 0)
