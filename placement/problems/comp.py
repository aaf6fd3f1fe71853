"""`cellcache solve comp`: Lin et al.'s placement for joint transmission, from and to JSON."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cellcache.errors import InputError
from cellcache.placement.comp.problem import CompProblem
from cellcache.placement.comp.radio import Radio
from cellcache.placement.comp.solver import METHODS, place
from cellcache.placement.fill import forgiving
from cellcache.placement.problem_file import ProblemFile

MOST_STATIONS = 100
_LOWEST_RATE = 1e-30
_RATES = ("core_sinr", "bandwidth", "x2_rate", "backhaul_rate")
_KEYS = (
    *("content_sizes", "request_rates", "cache_sizes", "x2_capacities"),
    *("joint_clusters", "edge_sinr", "edge_to_core_ratio", *_RATES),
    *("method", "seed"),
)


def solve(
    problem: Mapping[str, Any], exact: bool = False, time_limit: float = 60
) -> dict[str, Any]:
    """The objective is the mean delay of `placement`, which lists each station's contents."""
    file = ProblemFile(problem, _KEYS)
    method, seed = file.choice("method", METHODS), file.integer("seed", 0)
    solution = place(read_problem(problem), method, exact=exact, time_limit=time_limit, seed=seed)
    return {
        "objective": solution.delay,
        "bound": solution.bound,
        "gap": solution.gap,
        "method": method,
        "normalised_delay": solution.normalised_delay,
        "delay_without_caching": solution.delay_without_caching,
        "placement": [np.flatnonzero(row).tolist() for row in solution.holds],
    }


def read_problem(problem: Mapping[str, Any]) -> CompProblem:
    file = ProblemFile(problem, _KEYS)
    size, capacity = file.array("content_sizes", "contents"), file.array("cache_sizes", "stations")
    if len(capacity) > MOST_STATIONS:
        raise InputError(
            f"cache_sizes names {len(capacity)} stations; split them into {MOST_STATIONS} or fewer."
        )
    return CompProblem(
        size,
        file.array("request_rates", "stations", "contents"),
        forgiving(np.minimum(capacity, 2 * size.sum()), size),
        file.array("x2_capacities", "stations", "stations", null=np.inf),
        _read_radio(file),
    )


def _read_radio(file: ProblemFile) -> Radio:
    clusters = file.index_lists("joint_clusters", "stations", "stations")
    edge_sinr = file.number_lists("edge_sinr", "stations")
    for station, (members, sinr) in enumerate(zip(clusters, edge_sinr, strict=True)):
        if members[:1] != [station]:
            raise InputError(f"joint_clusters[{station}] must start with {station}; put it first.")
        if len(sinr) != len(members):
            raise InputError(
                f"edge_sinr[{station}] has {len(sinr)} entries; give one for each of the "
                f"{len(members)} stations in joint_clusters[{station}]."
            )
        if sinr[0] < _LOWEST_RATE:
            raise InputError(
                f"edge_sinr[{station}][0] is {sinr[0]:g}; write a linear SINR above 0."
            )
    rates = {key: file.number(key, low=_LOWEST_RATE) for key in _RATES}
    ratio = file.number("edge_to_core_ratio")
    return Radio.of(clusters, edge_sinr, edge_to_core_ratio=ratio, **rates)
