"""`cellcache solve hierarchical`: problem (5) of Li et al., from and to JSON objects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cellcache.arrays import Ints
from cellcache.placement.hierarchical.solver import place
from cellcache.placement.network import ORIGIN
from cellcache.placement.problem_file import ProblemFile

_KEYS = (
    "content_sizes",
    "request_rates",
    "cache_sizes",
    "macro_link_capacities",
    "femto_link_capacities",
)


def solve(
    problem: Mapping[str, Any], exact: bool = False, time_limit: float = 60
) -> dict[str, Any]:
    """The objective is the offloaded traffic that `placement` reaches with `routes`."""
    file = ProblemFile(problem, _KEYS)
    solution = place(*map(file.value, _KEYS), exact=exact, time_limit=time_limit)
    return {
        "objective": solution.offloaded,
        "bound": solution.bound,
        "gap": solution.gap,
        "method": solution.method,
        "paper_objective": solution.paper_offloaded,
        "traffic_without_caching": solution.total_load,
        "placement": [np.flatnonzero(row).tolist() for row in solution.holds],
        "routes": _routes(solution.source),
    }


def _routes(source: Ints) -> list[dict[str, Any]]:
    """For each link in use, the contents that it carries."""
    return [
        {"from": sender, "to": station, "contents": np.flatnonzero(row == sender).tolist()}
        for station, row in enumerate(source)
        for sender in np.unique(row).tolist()
        if sender not in (ORIGIN, station)
    ]
