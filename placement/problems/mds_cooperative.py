"""The least cost when cells share packets: Liao et al.'s (25)."""

from collections.abc import Mapping
from typing import Any

from cellcache.placement.coded.delivery import Delivery
from cellcache.placement.coded.problem_json import CodedFile
from cellcache.placement.coded.schemes import solve_cooperative


def solve(
    problem: Mapping[str, Any], exact: bool = False, time_limit: float = 60
) -> dict[str, Any]:
    """The method is exact either way, so `exact` changes nothing."""
    file = CodedFile(problem)
    costs = file.macro_cost(), file.sharing_cost()
    solution = solve_cooperative(file.problem, *costs, time_limit=time_limit)
    return file.answer(Delivery.of(*costs, multicast=False).with_cheap_links(), solution)
