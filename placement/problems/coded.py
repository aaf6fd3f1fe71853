"""`cellcache solve mds-*`: Liao et al.'s problems, from and to JSON objects."""

from collections.abc import Callable, Mapping
from typing import Any, cast, get_args

import numpy as np

from cellcache.arrays import Floats
from cellcache.errors import InputError
from cellcache.placement.coded import schemes
from cellcache.placement.coded.clusters import (
    MACRO_COEFFICIENT,
    SHARING_COEFFICIENT,
    Cluster,
    Layout,
    check_partition,
    mean_sharing_cost,
)
from cellcache.placement.coded.delivery import Delivery, file_costs, priced
from cellcache.placement.coded.problem import (
    OPTIMAL_GAP,
    CodedProblem,
    CodedSolution,
    Storage,
    chance_asked,
)
from cellcache.placement.coded.programme import Method
from cellcache.placement.coded.rounding import code_lengths, round_to_packets
from cellcache.placement.problem_file import ProblemFile
from cellcache.placement.settings import MOST_PACKETS, CodedSettings
from cellcache.progress import log

_KEYS = (
    *("file_sizes", "popularity", "users_per_cell", "total_cache_budget", "cache_sizes"),
    *("macro_unit_costs", "sharing_unit_costs", "all_links", "method", "packets_per_file"),
    "per_profile",
    *("clusters", "cluster_macro_unit_costs", "cluster_sharing_unit_costs"),
    *("positions", "macro_cost_coefficient", "sharing_cost_coefficient", "annuli", "cluster_size"),
)
_MOST_CELLS = 2000
_ANNULI = 4


class CodedFile:
    """One file serves every coded scheme; each reads the keys that it needs."""

    def __init__(self, problem: Mapping[str, Any]) -> None:
        self.keys = ProblemFile(problem, _KEYS)
        sizes = self.keys.array("file_sizes", "files")
        users = self.keys.array("users_per_cell", "cells")
        if len(users) > _MOST_CELLS:
            raise InputError(f"users_per_cell has over {_MOST_CELLS:,} cells; split the problem.")
        asked = chance_asked(self.keys.array("popularity", "cells", "files", high=1), users)
        if "cache_sizes" in self.keys:
            storage = Storage.fixed(self.keys.array("cache_sizes", "cells"))
        else:
            storage = Storage.shared(self.keys.number("total_cache_budget"), len(users))
        self.problem = CodedProblem(sizes, asked, storage)
        self._packets = self.keys.integer(
            "packets_per_file", CodedSettings().packets, low=1, high=MOST_PACKETS
        )

    def load_only(self, multicast: bool) -> Delivery:
        """No links and unit costs, so that the cost is the backhaul load."""
        return Delivery.of(np.ones(self.problem.cells), None, multicast)

    def macro_cost(self) -> Floats:
        if self._by_position("macro_unit_costs"):
            return self._layout().macro_cost
        return self.keys.array("macro_unit_costs", "cells")

    def sharing_cost(self) -> Floats:
        if self._by_position("sharing_unit_costs"):
            return self._layout().sharing_cost
        return self.keys.array("sharing_unit_costs", "cells", "cells", null=np.inf)

    def clusters(self) -> list[Cluster]:
        """As given, or else formed from the positions. So are their costs."""
        keys = self.keys
        if self._by_position("clusters"):
            largest = keys.integer("cluster_size", CodedSettings().cluster_size, low=1)
            return self._layout().clusters(keys.integer("annuli", _ANNULI, low=1), largest)
        members = keys.index_lists("clusters", "clusters", "cells")
        check_partition([Cluster(np.array(cells), 0) for cells in members], self.problem.cells)
        if self._by_position("cluster_macro_unit_costs"):
            macro = np.array([self._layout().macro_cost[cells].mean() for cells in members])
        else:
            macro = keys.array("cluster_macro_unit_costs", "clusters")
        if self._by_position("cluster_sharing_unit_costs"):
            between = self._layout().sharing_cost
            sharing = np.array([mean_sharing_cost(between, cells) for cells in members])
        else:
            sharing = keys.array("cluster_sharing_unit_costs", "clusters", null=np.inf)
        return [
            Cluster(np.array(cells), macro[at], sharing[at]) for at, cells in enumerate(members)
        ]

    def answer(self, delivery: Delivery, solution: CodedSolution) -> dict[str, Any]:
        problem, fractions, reach = self.problem, solution.fractions, solution.reach
        if solution.gap > OPTIMAL_GAP:
            log.warning(
                "The search ended with a gap of %.3g%%. Raise --time-limit, or use fewer files.",
                100 * solution.gap,
            )
        uncoded = file_costs(delivery, problem.asked, fractions, reach, coded=False)
        return {
            **self.summary(solution),
            "optimal": solution.gap <= OPTIMAL_GAP,
            "bound": solution.bound,
            "gap": solution.gap,
            "backhaul_load": priced(problem, delivery.as_load(), fractions, reach).objective,
            "without_caching": priced(problem, delivery, np.zeros_like(fractions)).objective,
            "uncoded_objective": float(uncoded @ problem.sizes),
            **({"reach": reach.tolist()} if np.isfinite(delivery.sharing_cost).any() else {}),
            "packets": self._in_packets(delivery, solution),
        }

    def summary(self, solution: CodedSolution) -> dict[str, Any]:
        return {
            "objective": solution.objective,
            "cache_sizes": (solution.fractions @ self.problem.sizes).tolist(),
            "placement": solution.fractions.tolist(),
        }

    def cluster_answer(self, clusters: list[Cluster], solution: CodedSolution) -> dict[str, Any]:
        members = [cluster.cells.tolist() for cluster in clusters]
        return self.answer(Delivery.of_clusters(clusters), solution) | {"clusters": members}

    def _in_packets(self, delivery: Delivery, solution: CodedSolution) -> dict[str, Any]:
        rounded = round_to_packets(self.problem, delivery, solution, self._packets)
        return {
            "per_file": self._packets,
            "objective": rounded.objective,
            "loss": rounded.objective - solution.objective,
            "cache_sizes": (rounded.fractions @ self.problem.sizes).tolist(),
            "stored": np.rint(rounded.fractions * self._packets).astype(int).tolist(),
            "code_lengths": code_lengths(rounded, self._packets).tolist(),
        }

    def _by_position(self, key: str) -> bool:
        return key not in self.keys and "positions" in self.keys

    def _layout(self) -> Layout:
        self.keys.lengths["coordinates"] = 2
        return Layout(
            self.keys.array("positions", "cells", "coordinates", low=-np.inf),
            self.keys.number("macro_cost_coefficient", MACRO_COEFFICIENT),
            self.keys.number("sharing_cost_coefficient", SHARING_COEFFICIENT),
        )


_Answer = dict[str, Any]


def _from_json(solve: Callable[[CodedFile, float], _Answer]) -> Callable[..., _Answer]:
    """The methods are exact either way, so `exact` changes nothing."""

    def solve_json(
        problem: Mapping[str, Any], exact: bool = False, time_limit: float = 60
    ) -> _Answer:
        return solve(CodedFile(problem), time_limit)

    return solve_json


@_from_json
def unicast(file: CodedFile, time_limit: float) -> _Answer:
    """The least backhaul load by unicast: (6), and (26) if costs are given."""
    answer = file.answer(file.load_only(multicast=False), schemes.solve_unicast(file.problem))
    if "macro_unit_costs" in file.keys or "positions" in file.keys:
        costed = schemes.solve_unicast(file.problem, file.macro_cost())
        answer["noncooperative_cost"] = costed.objective
    return answer


@_from_json
def uniform(file: CodedFile, time_limit: float) -> _Answer:
    """A baseline: the same fraction of every file, and its multicast load."""
    solution = schemes.solve_baseline(file.problem, by_popularity=False)
    return file.answer(file.load_only(multicast=True), solution)


@_from_json
def popularity(file: CodedFile, time_limit: float) -> _Answer:
    """A baseline: each cell's most popular files, and their multicast load."""
    solution = schemes.solve_baseline(file.problem, by_popularity=True)
    return file.answer(file.load_only(multicast=True), solution)


@_from_json
def multicast(file: CodedFile, time_limit: float) -> _Answer:
    """The least backhaul load by multicast: (19)."""
    solution = schemes.solve_multicast(file.problem, time_limit)
    return file.answer(file.load_only(multicast=True), solution)


@_from_json
def cooperative(file: CodedFile, time_limit: float) -> _Answer:
    """The least cost when cells share packets: (25)."""
    costs = file.macro_cost(), file.sharing_cost()
    solution = schemes.solve_cooperative(file.problem, *costs, time_limit=time_limit)
    return file.answer(Delivery.of(*costs, multicast=False).with_cheap_links(), solution)


@_from_json
def multicast_cooperative(file: CodedFile, time_limit: float) -> _Answer:
    """The least cost with sharing and multicast: (29)."""
    costs, all_links = (file.macro_cost(), file.sharing_cost()), file.keys.flag("all_links")
    method = cast(Method, file.keys.choice("method", get_args(Method)))
    solution = schemes.solve_multicast_cooperative(
        file.problem, *costs, all_links=all_links, method=method, time_limit=time_limit
    )
    delivery = Delivery.of(*costs, multicast=True)
    answer = file.answer(delivery if all_links else delivery.with_cheap_links(), solution)
    if file.keys.flag("per_profile"):
        chosen = schemes.solve_per_profile(file.problem, *costs, time_limit)
        answer["per_profile"] = file.summary(chosen) | {"bound": chosen.bound, "gap": chosen.gap}
    return answer


@_from_json
def cluster(file: CodedFile, time_limit: float) -> _Answer:
    """Sharing and multicast within clusters: (39), with (31) and the printed (39e) beside it."""
    clusters = file.clusters()
    answer = file.cluster_answer(clusters, schemes.solve_cluster(file.problem, clusters))
    direct = schemes.solve_cluster_direct(file.problem, clusters, time_limit=time_limit)
    printed = file.summary(schemes.solve_cluster(file.problem, clusters, as_printed=True))
    return answer | {"direct_objective": direct.objective, "as_printed": printed}


@_from_json
def cluster_direct(file: CodedFile, time_limit: float) -> _Answer:
    """The same within clusters whose cells may differ: (31)."""
    clusters = file.clusters()
    solution = schemes.solve_cluster_direct(file.problem, clusters, time_limit=time_limit)
    return file.cluster_answer(clusters, solution)
