"""From fractions to whole packets (Section II-B)."""

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.placement.coded.delivery import Delivery, file_costs, priced
from cellcache.placement.coded.problem import CodedProblem, CodedSolution, Storage
from cellcache.placement.fill import take_in_order

_NOISE = 1e-6
"""Of a packet. A solver's 15.9999999 packets are 16."""
_MOST_PRICED = 500_000
"""Cells times files. Beyond it, spare packets go by demand instead of by their exact gain."""


def floor_packets(fractions: Floats, sizes: Floats, storage: Storage, packets: int) -> Ints:
    """`[cell, file]`: m, rounded down. A packet takes 1/`packets` of its file's size."""
    counts = np.floor(fractions * packets + _NOISE).astype(np.int64)
    while (over := storage.used(counts, sizes) > storage.room * packets).any():
        excess = (counts - fractions * packets) * sizes
        removable = (counts * sizes > 0) & over[storage.pool, None]
        counts.flat[np.where(removable, excess, -np.inf).argmax()] -= 1
    return counts


def round_to_packets(
    problem: CodedProblem, delivery: Delivery, solution: CodedSolution, packets: int
) -> CodedSolution:
    """Round down, then spend the room that this frees on the packets that gain most.

    The bound stays that of `solution`, so the result's gap includes the loss from rounding.
    """
    storage, sizes = problem.storage, problem.sizes
    counts = floor_packets(solution.fractions, sizes, storage, packets)
    target = np.ceil(solution.reach * packets - _NOISE) / packets
    cut = solution.fractions * packets - counts
    # A shared budget is released cell by cell, so that the first cell does not spend it all.
    released = np.maximum(cut, 0) @ sizes
    free = (
        storage.room * packets - storage.used(counts, sizes) - np.bincount(storage.pool, released)
    )
    for cell, pool in enumerate(storage.pool.tolist()):
        free[pool] += released[cell] * (1 + 1e-12)
        files = np.flatnonzero(cut[cell] > _NOISE)
        if len(files):
            gain = _gains(problem, delivery, cell, files, counts, target, packets)
            taken, _ = take_in_order(files[np.argsort(-gain, kind="stable")], sizes, free[pool])
            counts[cell, taken] += 1
            free[pool] -= sizes[taken].sum()
    counts = floor_packets(counts / packets, sizes, storage, packets)
    rounded = priced(problem, delivery, counts / packets, target)
    return CodedSolution(rounded.fractions, rounded.reach, rounded.objective, solution.bound)


def code_lengths(rounded: CodedSolution, packets: int) -> Ints:
    """`[file]`: l, the packets in all caches plus those that the neediest cell must be sent."""
    lengths = packets * (rounded.fractions.sum(axis=0) + 1 - rounded.reach.min(axis=0))
    return np.rint(lengths).astype(np.int64)


def _gains(
    problem: CodedProblem,
    delivery: Delivery,
    cell: int,
    files: Ints,
    counts: Ints,
    reach: Floats,
    packets: int,
) -> Floats:
    """What one more packet of each of `files` at `cell` saves, per unit of size."""
    cells, nearby = delivery.around(cell)
    asked, reach = problem.asked[np.ix_(cells, files)], reach[np.ix_(cells, files)]
    if asked.size > _MOST_PRICED:
        return asked.sum(axis=0)
    stored = counts[np.ix_(cells, files)] / packets
    more = stored + (cells == cell)[:, None] / packets
    return file_costs(nearby, asked, stored, reach) - file_costs(nearby, asked, more, reach)
