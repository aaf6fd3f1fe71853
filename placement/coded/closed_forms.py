"""The placements that are fractional knapsacks: unicast, (39), and the two baselines."""

from collections.abc import Sequence

import numpy as np

from cellcache.arrays import Floats
from cellcache.placement.coded.clusters import Cluster
from cellcache.placement.coded.knapsack import Steps, climb
from cellcache.placement.coded.problem import CodedProblem, Refill, Storage, request_rate


def unicast(problem: CodedProblem, macro_cost: Floats, refill: Refill | None = None) -> Floats:
    """Minimises (26), and with unit costs (6)."""
    cells, files = problem.asked.shape
    gain = problem.asked * macro_cost[:, None]
    sizes = np.broadcast_to(problem.sizes, (cells, files))
    return _climb_pools(np.ones((1, cells, 1)), gain[None], sizes, problem.storage, refill)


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
    return _climb_pools(tops, gain, sizes, Storage.fixed(problem.storage.even_split()), refill)


def equal_in_cluster(
    problem: CodedProblem,
    clusters: Sequence[Cluster],
    refill: Refill | None = None,
    packets: int | None = None,
) -> Floats:
    """Minimises (39). With fixed caches, a cluster's smallest one limits all its cells.

    The gain has two steps: up to the fraction 1/|S| that completes the file within the cluster,
    then up to a copy in every cell. With `packets`, the first ends at a whole packet.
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
    levels = _climb_pools(tops, gain, members[:, None] * problem.sizes, storage, refill)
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


def _climb_pools(
    tops: Floats, gain: Floats, sizes: Floats, storage: Storage, refill: Refill | None
) -> Floats:
    """`climb` for each pool, where `gain` is `[step, cache, file]`."""
    fractions = np.empty(sizes.shape)
    tops = np.broadcast_to(tops, gain.shape)
    for pool, room in enumerate(storage.room):
        caches = storage.pool == pool
        top, slope = (values[:, caches].reshape(len(gain), -1) for values in (tops, gain))
        held = Refill(refill.held[caches].ravel(), refill.cost) if refill else None
        steps = Steps.of(top, slope, np.arange(slope.shape[1]))
        levels = climb(steps, sizes[caches].ravel(), room, held)
        fractions[caches] = levels.reshape(caches.sum(), sizes.shape[1])
    return fractions
