"""Sharing and multicast within clusters: Liao et al.'s (39), with the cost of (31) beside it."""

from collections.abc import Mapping
from typing import Any

from cellcache.placement.coded.problem_json import CodedFile
from cellcache.placement.coded.schemes import solve_cluster, solve_cluster_direct


def solve(
    problem: Mapping[str, Any], exact: bool = False, time_limit: float = 60
) -> dict[str, Any]:
    """The method is exact either way, so `exact` changes nothing."""
    file = CodedFile(problem)
    clusters = file.clusters()
    answer = file.cluster_answer(clusters, solve_cluster(file.problem, clusters))
    direct = solve_cluster_direct(file.problem, clusters, time_limit=time_limit)
    return answer | {"direct_objective": direct.objective}
