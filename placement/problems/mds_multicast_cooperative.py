"""The least cost with sharing and multicast: Liao et al.'s (29)."""

from collections.abc import Mapping
from typing import Any, cast, get_args

from cellcache.placement.coded.delivery import Delivery
from cellcache.placement.coded.problem_json import CodedFile
from cellcache.placement.coded.programme import Method
from cellcache.placement.coded.schemes import solve_multicast_cooperative


def solve(
    problem: Mapping[str, Any], exact: bool = False, time_limit: float = 60
) -> dict[str, Any]:
    """The method is exact either way, so `exact` changes nothing."""
    file = CodedFile(problem)
    costs, all_links = (file.macro_cost(), file.sharing_cost()), file.keys.flag("all_links")
    method = cast(Method, file.keys.choice("method", get_args(Method)))
    solution = solve_multicast_cooperative(
        file.problem, *costs, all_links=all_links, method=method, time_limit=time_limit
    )
    delivery = Delivery.of(*costs, multicast=True)
    return file.answer(delivery if all_links else delivery.with_cheap_links(), solution)
