"""The least backhaul load by multicast: Liao et al.'s (19)."""

from collections.abc import Mapping
from typing import Any

from cellcache.placement.coded.problem_json import CodedFile
from cellcache.placement.coded.schemes import solve_multicast


def solve(
    problem: Mapping[str, Any], exact: bool = False, time_limit: float = 60
) -> dict[str, Any]:
    """The method is exact either way, so `exact` changes nothing."""
    file = CodedFile(problem)
    return file.answer(file.load_only(multicast=True), solve_multicast(file.problem, time_limit))
