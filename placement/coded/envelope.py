"""(19) and (31) under a shared budget, without a linear programme.

Some optimum mixes placements that put a whole file into the m keenest cells of a cluster. Each
file's gain is therefore the concave envelope over m, and the budget goes to the steepest steps.
"""

from collections.abc import Sequence

import numpy as np
from numba import njit

from cellcache.arrays import Floats
from cellcache.placement.coded.clusters import Cluster
from cellcache.placement.coded.knapsack import fill_by_slope
from cellcache.placement.coded.problem import CodedProblem, request_rate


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


@njit(cache=True)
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
