"""A coded scheme, and how it arranges the cells of a network."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cellcache.arrays import Floats
from cellcache.evaluation.served import ORIGIN
from cellcache.evaluation.strategy import Setup
from cellcache.placement.coded.clusters import Cluster, form_clusters
from cellcache.placement.coded.delivery import Delivery
from cellcache.placement.coded.problem import CodedProblem, Refill
from cellcache.units import parse_seconds


@dataclass(frozen=True)
class CodedScheme:
    place: Callable[[CodedProblem, Refill, "Arrangement"], Floats]
    """The small cells' fractions, `[cell, candidate]`."""
    multicast: bool = True
    clustered: bool = False
    """Whether sharing and multicast stay within clusters."""
    whole_catalog: bool = False
    """Whether every known item is a candidate, however little it is in demand."""


@dataclass(frozen=True)
class Arrangement:
    """Cells are numbered from 0 here, so cell k is station k + 1. A backhaul byte costs 1."""

    clusters: list[Cluster]
    delivery: Delivery
    sharing_cost: float
    """Of a byte from a neighbour: the delay that it adds, over that of a byte from the origin."""
    packets: int
    window: float
    """Seconds."""

    @classmethod
    def of(cls, setup: Setup, scheme: CodedScheme) -> Self:
        network, settings = setup.network, setup.settings.coded
        cells = np.arange(network.stations - 1)
        added_delay = network.byte_delay - network.byte_delay.diagonal()
        between = added_delay[1:-1, 1:]
        # The origin's delay is per request; it is spread over the mean request before any plan.
        early = setup.trace.item[: max(setup.trace.plan_rows[0], 1)]
        from_origin = (
            added_delay[ORIGIN, 1:].mean() + network.origin_delay / network.size[early].mean()
        )
        sharing_cost = float(between.sum() / max(len(cells) * (len(cells) - 1), 1) / from_origin)
        clusters = [Cluster(cells, 1.0)]
        if scheme.clustered:
            # Scaled below the macro cost, so that nearness alone decides.
            clusters = form_clusters(
                cells, 1.0, between / (2 * between.max() or 1), settings.cluster_size
            )
        linked = network.cooperate and network.link_rate[1, -1] > 0
        clusters = [
            replace(cluster, macro_cost=1.0, sharing_cost=sharing_cost if linked else np.inf)
            for cluster in clusters
        ]
        delivery = Delivery.of_clusters(clusters, scheme.multicast)
        return cls(
            clusters, delivery, sharing_cost, settings.packets, parse_seconds(settings.window)
        )

    def windows_in(self, seconds: float) -> float:
        """A new plan starts a new window, so a slot has at least one."""
        return max(seconds / self.window, 1.0)
