"""Fractional knapsacks, and the coded placements that reduce to them.

Those are unicast, (39), the two baselines, and (19) and (31) under a shared budget.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.compiled import kernel
from cellcache.placement.coded.clusters import Cluster
from cellcache.placement.coded.problem import CodedProblem, Refill, Storage, request_rate

KEEPING_BONUS = 1e-9
"""Relative to the best gain. It settles ties for what is held, and keeps that while room lasts."""


class Segments(NamedTuple):
    """Files' gains, as pieces of concave functions of the fraction stored."""

    file: Ints
    top: Floats
    """The fraction at which the step ends."""
    length: Floats
    slope: Floats
    """The gain per unit stored."""

    @classmethod
    def of(cls, tops: Floats | float, slope: Floats, files: Ints) -> "Segments":
        """From arrays `[step, file]`, in which each step starts where the one before ends."""
        top = np.zeros((len(slope) + 1, len(files)))
        top[1:] = tops
        file = np.concatenate([files] * len(slope))
        return cls(file, top[1:].ravel(), (top[1:] - top[:-1]).ravel(), slope.ravel())

    def joined(self, other: "Segments") -> "Segments":
        return Segments._make(np.concatenate(pair) for pair in zip(self, other, strict=True))


def fill_by_slope(slope: Floats, weight: Floats, owner: Ints, room: float) -> Floats:
    """The share taken of each step. One owner's steps of equal slope are taken together."""
    useful = np.flatnonzero(slope > 0)
    order = useful[np.argsort(-slope[useful])]
    fitting = int(np.searchsorted(np.cumsum(weight[order]), room, side="right"))
    if fitting == len(order):
        return (slope > 0).astype(float)
    last_slope = slope[order[fitting]]
    share = (slope > last_slope).astype(float)
    tied = np.flatnonzero(slope == last_slope)
    need = np.bincount(owner[tied], weight[tied])
    left = room - (share * weight).sum() - (np.cumsum(need) - need)
    taken = np.divide(np.clip(left, 0, need), need, out=np.ones_like(need), where=need > 0)
    share[tied] = taken[owner[tied]]
    return share


def solve_knapsack(
    steps: Segments, sizes: Floats, room: float, refill: Refill | None = None
) -> Floats:
    """`[file]`: the best fractions for one cache."""
    file, top, length, slope = steps
    if refill is not None:
        new = np.minimum(np.maximum(top - refill.held[file], 0), length)
        bonus = KEEPING_BONUS * (slope.max(initial=0) or 1)
        file, length = np.concatenate([file, file]), np.concatenate([length - new, new])
        slope = np.concatenate([slope + bonus, slope - refill.cost])
    share = fill_by_slope(slope * (length > 0), length * sizes[file], file, room)
    return np.minimum(np.bincount(file, share * length, len(sizes)), 1.0)


def unicast(problem: CodedProblem, macro_cost: Floats, refill: Refill | None = None) -> Floats:
    """Minimises (26), and with unit costs (6)."""
    cells, files = problem.asked.shape
    gain = problem.asked * macro_cost[:, None]
    sizes = np.broadcast_to(problem.sizes, (cells, files))
    return _solve_pools(np.ones((1, cells, 1)), gain[None], sizes, problem.storage, refill)


def most_popular(problem: CodedProblem, refill: Refill | None = None) -> Floats:
    """Each cell stores its own most popular files, whole but for the last."""
    apart = CodedProblem(problem.sizes, problem.asked, Storage.fixed(problem.storage.even_split()))
    return unicast(apart, np.ones(problem.cells), refill)


def uniform(problem: CodedProblem) -> Floats:
    """Each cell stores the same fraction of every file."""
    level = np.minimum(problem.storage.even_split() / (problem.sizes.sum() or 1), 1)
    return np.repeat(level[:, None], len(problem.sizes), axis=1)


def uniform_in_packets(problem: CodedProblem, packets: int, refill: Refill) -> Floats:
    """`uniform` in whole packets: the files most asked for get one more than the others."""
    level = np.floor(uniform(problem)[:, :1] * packets) / packets
    tops = np.stack([level, np.minimum(level + 1 / packets, 1)])
    gain = np.stack([problem.asked + 1, problem.asked])
    sizes = np.broadcast_to(problem.sizes, problem.asked.shape)
    return _solve_pools(tops, gain, sizes, Storage.fixed(problem.storage.even_split()), refill)


def equal_in_cluster(
    problem: CodedProblem,
    clusters: Sequence[Cluster],
    refill: Refill | None = None,
    packets: int | None = None,
    as_printed: bool = False,
) -> Floats:
    """Minimises (39). With fixed caches, a cluster's smallest one limits all its cells.

    The gain has two steps: up to the fraction 1/|S| that completes the file within the cluster,
    then up to a copy in every cell. With `packets`, the first ends at a whole packet.
    `as_printed` charges a shared budget for one cell of each cluster, as (39e) does.
    """
    members = np.array([len(cluster.cells) for cluster in clusters])
    complete = 1 / members if packets is None else np.ceil(packets / members) / packets
    tops = np.stack([complete, np.ones(len(clusters))])[:, :, None]
    gain = np.stack([_cluster_gains(problem.asked[c.cells], c) for c in clusters], axis=1)
    storage = Storage.shared(problem.storage.room[0], len(clusters))
    if not problem.storage.is_shared:
        storage = Storage.fixed(members * [problem.storage.room[c.cells].min() for c in clusters])
    if refill is not None:
        refill = Refill(np.stack([refill.held[c.cells].min(axis=0) for c in clusters]), refill.cost)
    charged = np.ones_like(members) if as_printed and problem.storage.is_shared else members
    gain *= (members / charged)[:, None]
    levels = _solve_pools(tops, gain, charged[:, None] * problem.sizes, storage, refill)
    fractions = np.empty(problem.asked.shape)
    for cluster, level in zip(clusters, levels, strict=True):
        fractions[cluster.cells] = level
    return fractions


def _cluster_gains(asked: Floats, cluster: Cluster) -> Floats:
    """`[step, file]`: what (37) falls by for each unit stored in the cluster."""
    members = len(asked)
    backhaul = cluster.macro_cost * -np.expm1(-request_rate(asked).sum(axis=0))
    fetching = backhaul
    if np.isfinite(cluster.sharing_cost):
        fetching = np.minimum(cluster.sharing_cost * asked.sum(axis=0), backhaul)
    return np.stack([backhaul - fetching * (1 - 1 / members), fetching / members])


def _solve_pools(
    tops: Floats, gain: Floats, sizes: Floats, storage: Storage, refill: Refill | None
) -> Floats:
    """`solve_knapsack` for each pool, where `gain` is `[step, cache, file]`."""
    fractions = np.empty(sizes.shape)
    tops = np.broadcast_to(tops, gain.shape)
    for pool, room in enumerate(storage.room):
        caches = storage.pool == pool
        top, slope = (values[:, caches].reshape(len(gain), -1) for values in (tops, gain))
        held = Refill(refill.held[caches].ravel(), refill.cost) if refill else None
        steps = Segments.of(top, slope, np.arange(slope.shape[1]))
        levels = solve_knapsack(steps, sizes[caches].ravel(), room, held)
        fractions[caches] = levels.reshape(caches.sum(), sizes.shape[1])
    return fractions


def fill_envelopes(problem: CodedProblem, clusters: Sequence[Cluster], multicast: bool) -> Floats:
    """`[cell, file]`: the optimal fractions."""
    cells, files = problem.asked.shape
    slope, owner = np.empty((cells, files)), np.empty((cells, files), np.int64)
    for index, cluster in enumerate(clusters):
        asked = np.ascontiguousarray(problem.asked[cluster.cells].T)
        keenest = np.argsort(-asked, axis=1, kind="stable")
        costs = _cost_by_copies(np.take_along_axis(asked, keenest, axis=1), cluster, multicast)
        slope[cluster.cells[keenest], np.arange(files)[:, None]] = _envelope_slopes(costs)
        owner[cluster.cells] = np.arange(files) * len(clusters) + index
    weight = np.tile(problem.sizes, cells)
    share = fill_by_slope(slope.ravel(), weight, owner.ravel(), problem.storage.room[0])
    return share.reshape(cells, files)


def _cost_by_copies(asked: Floats, cluster: Cluster, multicast: bool) -> Floats:
    """`[file, m]`: the cost if the first m cells hold the file.

    Either all the others fetch it from a neighbour or none does: once a transmission is likely
    enough to be worth one cell's wait, it is worth the next cell's too.
    """
    askers = _sums_from(asked)
    transmissions = -np.expm1(-_sums_from(request_rate(asked))) if multicast else askers
    costs = cluster.macro_cost * transmissions
    if np.isfinite(cluster.sharing_cost):
        costs[:, 1:] = np.minimum(costs[:, 1:], cluster.sharing_cost * askers[:, 1:])
    return costs


def _sums_from(values: Floats) -> Floats:
    sums = np.zeros((len(values), values.shape[1] + 1))
    sums[:, :-1] = np.cumsum(values[:, ::-1], axis=1)[:, ::-1]
    return sums


@kernel(allocates=True)
def _envelope_slopes(costs: Floats) -> Floats:
    """`[file, m]`: how far the lower convex hull of each row falls from m to m + 1."""
    files, points = costs.shape
    slopes = np.empty((files, points - 1))
    corners, falls = np.zeros(points, np.int64), np.empty(points)
    for file in range(files):
        last = 0
        for point in range(1, points):
            while True:
                fall = (costs[file, corners[last]] - costs[file, point]) / (point - corners[last])
                if last == 0 or fall < falls[last]:
                    break
                last -= 1
            last += 1
            corners[last], falls[last] = point, fall
        for corner in range(1, last + 1):
            for step in range(corners[corner - 1], corners[corner]):
                slopes[file, step] = falls[corner]
    return slopes
