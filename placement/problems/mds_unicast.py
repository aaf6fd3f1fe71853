"""The least backhaul load by unicast: Liao et al.'s (6), and their (26) if costs are given."""

from collections.abc import Mapping
from typing import Any

from cellcache.placement.coded.problem_json import CodedFile
from cellcache.placement.coded.schemes import solve_unicast


def solve(
    problem: Mapping[str, Any], exact: bool = False, time_limit: float = 60
) -> dict[str, Any]:
    """The method is exact either way, so `exact` changes nothing."""
    file = CodedFile(problem)
    answer = file.answer(file.load_only(multicast=False), solve_unicast(file.problem))
    if "macro_unit_costs" in file.keys or "positions" in file.keys:
        answer["noncooperative_cost"] = solve_unicast(file.problem, file.macro_cost()).objective
    return answer
