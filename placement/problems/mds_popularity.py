"""Liao et al.'s baseline: each cell's most popular files, and their multicast load."""

from collections.abc import Mapping
from typing import Any

from cellcache.placement.coded.problem_json import CodedFile
from cellcache.placement.coded.schemes import solve_baseline


def solve(
    problem: Mapping[str, Any], exact: bool = False, time_limit: float = 60
) -> dict[str, Any]:
    """The method is exact either way, so `exact` changes nothing."""
    file = CodedFile(problem)
    solution = solve_baseline(file.problem, by_popularity=True)
    return file.answer(file.load_only(multicast=True), solution)
