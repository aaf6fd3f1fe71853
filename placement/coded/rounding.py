"""From fractions to whole packets (Section II-B)."""

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.placement.coded.delivery import Delivery, file_costs, priced
from cellcache.placement.coded.problem import CodedProblem, Solution, Storage

_NOISE = 1e-6
"""Of a packet. A solver's 15.9999999 packets are 16."""


def floor_packets(fractions: Floats, sizes: Floats, storage: Storage, packets: int) -> Ints:
    """`[cell, file]`: m, rounded down. A packet takes 1/`packets` of its file's size."""
    counts = np.floor(fractions * packets + _NOISE).astype(np.int64)
    while (over := storage.used(counts, sizes) > storage.room * packets).any():
        excess = (counts - fractions * packets) * sizes
        removable = (counts * sizes > 0) & over[storage.pool, None]
        counts.flat[np.where(removable, excess, -np.inf).argmax()] -= 1
    return counts


def round_to_packets(
    problem: CodedProblem, delivery: Delivery, solution: Solution, packets: int
) -> Solution:
    """Round down, then spend the room that this frees on the packets that gain most.

    The bound stays that of `solution`, so the result's gap includes the loss from rounding.
    """
    storage, sizes = problem.storage, problem.sizes
    counts = floor_packets(solution.fractions, sizes, storage, packets)
    target = np.ceil(solution.reach * packets - _NOISE) / packets
    cut = solution.fractions * packets - counts
    # A shared budget is released cell by cell, so that the first cell does not spend it all.
    reserved = np.maximum(cut, 0) @ sizes
    for cell, pool in enumerate(storage.pool):
        reserved[cell] = 0
        free = storage.room * packets - storage.used(counts, sizes)
        files = np.flatnonzero(cut[cell] > _NOISE)
        now = counts[:, files]
        more = now + (np.arange(problem.cells) == cell)[:, None]
        before, after = (
            file_costs(delivery, problem.asked[:, files], stored / packets, target[:, files])
            for stored in (now, more)
        )
        best_first = files[np.argsort(after - before, kind="stable")]
        room = free[pool] - reserved[storage.pool == pool].sum() * (1 - 1e-12)
        counts[cell, _fitting(best_first, sizes, room)] += 1
    counts = floor_packets(counts / packets, sizes, storage, packets)
    rounded = priced(problem, delivery, counts / packets, target)
    return Solution(rounded.fractions, rounded.reach, rounded.objective, solution.bound)


def code_lengths(rounded: Solution, packets: int) -> Ints:
    """`[file]`: l, the packets in all caches plus those that the neediest cell must be sent."""
    lengths = packets * (rounded.fractions.sum(axis=0) + 1 - rounded.reach.min(axis=0))
    return np.rint(lengths).astype(np.int64)


def _fitting(files: Ints, sizes: Floats, room: float) -> list[int]:
    taken = []
    for file, size in zip(files.tolist(), sizes[files].tolist(), strict=True):
        if size <= room:
            taken.append(file)
            room -= size
    return taken
