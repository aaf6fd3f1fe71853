"""Multicast-aware caching without codes, by Poularakis and others: Liao et al.'s reference [28].

It is written out over all request profiles and shares no code with the coded solvers, so that the
two can be held against each other.
"""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from cellcache.arrays import Floats


def uncoded_load(sizes: Floats, asked: Floats, budget: float, whole_files: bool) -> float:
    """The least backhaul load, or without `whole_files` that of the linear relaxation.

    x says whether a cell stores a file. y says whether a profile needs a multicast of it, which it
    does unless all its cells store it.
    """
    cells, files = asked.shape
    asks = np.array(list(product((False, True), repeat=cells))[1:])
    chance = np.where(asks[:, :, None], asked, 1 - asked).prod(axis=1)
    profile, cell = np.nonzero(asks)
    pairs = np.hstack([np.eye(cells)[cell], np.eye(len(asks))[profile]])
    covered = LinearConstraint(sparse.kron(pairs, sparse.eye(files), format="csr"), lb=1)
    is_x = np.arange((cells + len(asks)) * files) < asked.size
    weight = np.tile(sizes, cells + len(asks))
    cost = weight * np.concatenate([np.zeros(asked.size), chance.ravel()])
    constraints = [covered, LinearConstraint(weight * is_x, ub=budget)]
    return milp(
        cost,
        constraints=constraints,
        integrality=is_x & whole_files,
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 1e-3},
    ).fun
