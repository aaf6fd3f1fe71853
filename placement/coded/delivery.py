"""How missing packets reach the cells, and what that is expected to cost.

One formula covers every objective of the paper. With each cell a group of its own it is the
unicast (6), (24) and (26); with one group the multicast (4) and (28); with clusters (30).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from cellcache.arrays import Floats, Ints
from cellcache.errors import InputError
from cellcache.placement.coded.clusters import Cluster, check_partition
from cellcache.placement.coded.problem import CodedProblem, CodedSolution


@dataclass(frozen=True)
class Delivery:
    macro_cost: Floats
    """`[cell]`: the cost of a unit from the macro station, f^M."""
    sharing_cost: Floats
    """`[cell, source]`: the cost of a unit from another cell; infinite where there is no link."""
    groups: tuple[Ints, ...]
    """The sets of cells that hear the same transmissions."""

    @classmethod
    def of(cls, macro_cost: Floats, sharing_cost: Floats | None, multicast: bool) -> Self:
        cells = np.arange(len(macro_cost))
        links = np.full((len(cells),) * 2, np.inf) if sharing_cost is None else sharing_cost
        if np.shape(links) != (len(cells),) * 2 or not (np.asarray(links) >= 0).all():
            raise InputError("Give a sharing cost of 0 or more for each pair of cells.")
        if not (np.isfinite(macro_cost) & (np.asarray(macro_cost) >= 0)).all():
            raise InputError("Macro costs must be finite and not negative.")
        links = np.where(np.eye(len(cells), dtype=bool), np.inf, links)
        groups = (cells,) if multicast else tuple(cells[:, None])
        return cls(np.asarray(macro_cost, dtype=float), links, groups)

    @classmethod
    def of_clusters(cls, clusters: Sequence[Cluster], multicast: bool = True) -> Self:
        cells = sum(len(cluster.cells) for cluster in clusters)
        check_partition(clusters, cells)
        macro_cost, sharing_cost = np.zeros(cells), np.full((cells, cells), np.inf)
        for cluster in clusters:
            macro_cost[cluster.cells] = cluster.macro_cost
            sharing_cost[np.ix_(cluster.cells, cluster.cells)] = cluster.sharing_cost
        unicast = cls.of(macro_cost, sharing_cost, multicast=False)
        return replace(unicast, groups=tuple(c.cells for c in clusters)) if multicast else unicast

    def with_cheap_links(self) -> Self:
        """Section VI's rule: a link exists only where it is cheaper than the macro station."""
        cheap = self.sharing_cost < self.macro_cost[:, None]
        return replace(self, sharing_cost=np.where(cheap, self.sharing_cost, np.inf))

    def as_load(self) -> Self:
        """The same routes, priced so that the cost is the backhaul load."""
        free_links = np.where(np.isfinite(self.sharing_cost), 0.0, np.inf)
        return replace(self, macro_cost=np.ones_like(self.macro_cost), sharing_cost=free_links)

    def around(self, cell: int) -> tuple[Ints, Self]:
        """The cells that links or a multicast tie to `cell`, and the delivery among them alone."""
        tied = np.isfinite(self.sharing_cost)
        for group in self.groups:
            tied[group[0], group] = True
        part = connected_components(tied, directed=False)[1]
        cells = np.flatnonzero(part == part[cell])
        groups = tuple(np.searchsorted(cells, g) for g in self.groups if part[g[0]] == part[cell])
        return cells, type(self)(
            self.macro_cost[cells], self.sharing_cost[np.ix_(cells, cells)], groups
        )

    def neighbours(self, cell: int) -> Ints:
        """The cells that `cell` can fetch from, cheapest first."""
        order = np.argsort(self.sharing_cost[cell], kind="stable")
        return order[np.isfinite(self.sharing_cost[cell, order])]

    def most_reach(self, fractions: Floats) -> Floats:
        """The reach if every cell takes all that its neighbours can give."""
        links = np.isfinite(self.sharing_cost).astype(float)
        return np.minimum(fractions + links @ fractions, 1)


def priced(
    problem: CodedProblem, delivery: Delivery, fractions: Floats, reach: Floats | None = None
) -> CodedSolution:
    """A placement with its expected cost, and no bound but 0.

    Cells fetch from their cheapest neighbours up to `reach`, and by default all that they can.
    """
    most = delivery.most_reach(fractions)
    reach = most if reach is None else np.clip(reach, fractions, most)
    cost = problem.sizes @ file_costs(delivery, problem.asked, fractions, reach)
    return CodedSolution(fractions, reach, float(cost), 0.0)


def file_costs(
    delivery: Delivery, asked: Floats, fractions: Floats, reach: Floats, coded: bool = True
) -> Floats:
    """`[file]`: the expected cost of one window, per unit of the file's size.

    With `coded` false, the cells hold and pass on as many plain fragments, drawn at random and so
    overlapping: (7), (47) and (55).
    """
    costs = np.zeros(asked.shape[1])
    lacking = 1 - fractions
    for cell in np.flatnonzero(np.isfinite(delivery.sharing_cost).any(axis=1)).tolist():
        sources = delivery.neighbours(cell)
        wanted = np.maximum(reach[cell] - fractions[cell], 0)
        so_far = np.minimum(np.cumsum(fractions[sources], axis=0), wanted)
        fetched = np.diff(so_far, axis=0, prepend=0)
        costs += asked[cell] * (delivery.sharing_cost[cell, sources] @ fetched)
        if coded:
            lacking[cell] = np.maximum(lacking[cell] - so_far[-1], 0)
        else:
            lacking[cell] *= np.prod(1 - fetched, axis=0)
    for cells in delivery.groups:
        group = (delivery.macro_cost[cells], asked[cells], lacking[cells])
        if coded:
            costs += (backhaul_weights(*group) * lacking[cells]).sum(axis=0)
        else:
            costs += _uncoded_backhaul(*group)
    return costs


def backhaul_weights(macro_cost: Floats, asked: Floats, lacking: Floats) -> Floats:
    """`[cell, file]`: weights whose sum with `lacking` is one group's expected backhaul cost.

    A transmission is as long as the neediest asker needs, and priced for the dearest asker. Ties
    are broken strictly, which Lemma 2 requires. The cost is a Lovasz extension, so the weights are
    also a subgradient: with any other `lacking` they give a lower bound.
    """
    if len(macro_cost) == 1:
        return macro_cost[0] * asked
    order = np.argsort(-lacking, axis=0, kind="stable")
    chance, cost = np.take_along_axis(asked, order, axis=0), macro_cost[order]
    price = cost.astype(float)
    levels = np.unique(macro_cost)
    for level, step in zip(levels[1:], np.diff(levels), strict=True):
        no_dearer_asker = _before(np.where(cost >= level, 1 - chance, 1)[::-1])[::-1]
        price += step * (cost < level) * (1 - no_dearer_asker)
    weights = np.empty_like(price)
    np.put_along_axis(weights, order, chance * _before(1 - chance) * price, axis=0)
    return weights


def _uncoded_backhaul(macro_cost: Floats, asked: Floats, lacking: Floats) -> Floats:
    """A fragment is sent unless every asker has it. The sum is over who the dearest asker is."""
    order = np.argsort(-macro_cost, kind="stable")
    chance, lacks = asked[order], lacking[order]
    cheaper_askers_have_it = _before((1 - chance * lacks)[::-1])[::-1]
    sent = 1 - (1 - lacks) * cheaper_askers_have_it
    return macro_cost[order] @ (chance * _before(1 - chance) * sent)


def _before(factors: Floats) -> Floats:
    """The product of the rows above each row."""
    products = np.ones_like(factors)
    np.cumprod(factors[:-1], axis=0, out=products[1:])
    return products
