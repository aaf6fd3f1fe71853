"""Costs and clusters from the stations' positions (Sections IV-A and V-B).

The macro station stands at the origin, and a unit's cost grows with the square of the distance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.errors import InputError

MACRO_COEFFICIENT = 2.0
SHARING_COEFFICIENT = 1.0


@dataclass(frozen=True)
class Cluster:
    """Cells that pay one price to the macro station, and one to each other."""

    cells: Ints
    macro_cost: float
    sharing_cost: float = np.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "cells", np.asarray(self.cells, dtype=np.int64))
        if not (0 <= self.macro_cost < np.inf and self.sharing_cost >= 0):
            raise InputError("A cluster's costs must not be negative, nor its macro cost infinite.")


@dataclass(frozen=True)
class Layout:
    positions: Floats
    """`[cell, 2]`."""
    macro_coefficient: float = MACRO_COEFFICIENT
    sharing_coefficient: float = SHARING_COEFFICIENT

    @property
    def macro_cost(self) -> Floats:
        return self.macro_coefficient * (self.positions**2).sum(axis=1)

    @property
    def sharing_cost(self) -> Floats:
        offsets = self.positions[:, None] - self.positions
        return self.sharing_coefficient * (offsets**2).sum(axis=2)

    def annuli(self, count: int) -> list[Ints]:
        """At most `count` rings of cells, cut at the widest gaps between their distances."""
        distance = np.hypot(*self.positions.T)
        order = np.argsort(distance, kind="stable")
        gaps = np.diff(distance[order])
        widest = np.argsort(-gaps, kind="stable")[: count - 1]
        real = widest[gaps[widest] > 1e-9 * distance.max()]
        return [np.sort(ring) for ring in np.split(order, np.sort(real) + 1)]

    def clusters(self, annuli: int, largest: int) -> list[Cluster]:
        """Neighbours within each annulus, at most `largest` together.

        An annulus' macro cost is that of its root-mean-square radius R_u.
        """
        macro_cost, sharing_cost = self.macro_cost, self.sharing_cost
        return [
            cluster
            for ring in self.annuli(annuli)
            for cluster in form_clusters(ring, macro_cost[ring].mean(), sharing_cost, largest)
        ]


def form_clusters(
    cells: Ints, macro_cost: float, sharing_cost: Floats, largest: int
) -> list[Cluster]:
    """Grow each cluster from the loneliest cell left, while sharing beats the macro station."""
    clusters = []
    left = list(cells)
    while left:
        between = sharing_cost[np.ix_(left, left)] + np.diag(np.full(len(left), np.inf))
        members = [left.pop(int(between.min(axis=1).argmax()))]
        while left and len(members) < largest:
            nearest = int(sharing_cost[np.ix_(members, left)].mean(axis=0).argmin())
            if mean_sharing_cost(sharing_cost, [*members, left[nearest]]) >= macro_cost:
                break
            members.append(left.pop(nearest))
        cost = mean_sharing_cost(sharing_cost, members)
        clusters.append(Cluster(np.sort(members), float(macro_cost), cost))
    return clusters


def mean_sharing_cost(sharing_cost: Floats, cells: Sequence[int]) -> float:
    between = sharing_cost[np.ix_(cells, cells)][~np.eye(len(cells), dtype=bool)]
    return float(between.mean()) if len(between) else 0.0


def check_partition(clusters: Sequence[Cluster], cells: int) -> None:
    members = [int(cell) for cluster in clusters for cell in cluster.cells]
    if not all(len(cluster.cells) for cluster in clusters):
        raise InputError("clusters holds an empty cluster; leave it out.")
    if sorted(members) != list(range(cells)):
        wrong = next((cell for cell in range(cells) if members.count(cell) != 1), max(members))
        raise InputError(
            f"clusters must name each of the {cells} cells once, counting from 0; check {wrong}."
        )
