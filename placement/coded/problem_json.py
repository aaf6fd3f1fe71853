"""The JSON object of a coded problem, and that of its answer."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cellcache.arrays import Floats
from cellcache.errors import InputError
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
    Solution,
    Storage,
    chance_asked,
)
from cellcache.placement.coded.rounding import code_lengths, round_to_packets
from cellcache.placement.coded.settings import MOST_PACKETS, CodedSettings
from cellcache.placement.problem_file import ProblemFile
from cellcache.progress import log

_KEYS = (
    *("file_sizes", "popularity", "users_per_cell", "total_cache_budget", "cache_sizes"),
    *("macro_unit_costs", "sharing_unit_costs", "all_links", "method", "packets_per_file"),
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

    def answer(self, delivery: Delivery, solution: Solution) -> dict[str, Any]:
        problem, fractions, reach = self.problem, solution.fractions, solution.reach
        if solution.gap > OPTIMAL_GAP:
            log.warning(
                "The search ended with a gap of %.3g%%. Raise --time-limit, or use fewer files.",
                100 * solution.gap,
            )
        uncoded = file_costs(delivery, problem.asked, fractions, reach, coded=False)
        return {
            "objective": solution.objective,
            "optimal": solution.gap <= OPTIMAL_GAP,
            "bound": solution.bound,
            "gap": solution.gap,
            "backhaul_load": priced(problem, delivery.as_load(), fractions, reach).objective,
            "without_caching": priced(problem, delivery, np.zeros_like(fractions)).objective,
            "uncoded_objective": float(uncoded @ problem.sizes),
            "cache_sizes": (fractions @ problem.sizes).tolist(),
            "placement": fractions.tolist(),
            **({"reach": reach.tolist()} if np.isfinite(delivery.sharing_cost).any() else {}),
            "packets": self._in_packets(delivery, solution),
        }

    def cluster_answer(self, clusters: list[Cluster], solution: Solution) -> dict[str, Any]:
        members = [cluster.cells.tolist() for cluster in clusters]
        return self.answer(Delivery.of_clusters(clusters), solution) | {"clusters": members}

    def _in_packets(self, delivery: Delivery, solution: Solution) -> dict[str, Any]:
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
