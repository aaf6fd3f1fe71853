"""The 0/1 knapsack, by a branch and bound that is cut short."""

import numpy as np

from cellcache.arrays import Bools, Floats
from cellcache.compiled import kernel

_STEPS = 4000


def pack(worth: Floats, size: Floats, capacity: float) -> Bools:
    """What to take: no worse than by worth per byte, and the optimum for small caches."""
    useful = np.flatnonzero((worth > 0) & (size > 0) & (size <= capacity))
    ranked = useful[np.argsort(-worth[useful] / size[useful], kind="stable")]
    smallest_left = np.minimum.accumulate(size[ranked][::-1])[::-1].copy()
    path, best = np.zeros((2, len(ranked)), np.bool_)
    rooms, values = np.zeros((2, len(ranked)))
    _search(worth[ranked], size[ranked], smallest_left, float(capacity), path, rooms, values, best)
    taken = np.zeros(len(size), np.bool_)
    taken[ranked[best]] = True
    return taken


@kernel
def _search(
    worth: Floats,
    size: Floats,
    smallest_left: Floats,
    room: float,
    path: Bools,
    rooms: Floats,
    values: Floats,
    best: Bools,
) -> None:
    """`rooms` and `values` keep the state before each item, since undoing a sum would round."""
    count = len(size)
    item, steps, value, best_value = 0, 0, 0.0, 0.0
    while steps < _STEPS + count:
        while item < count and smallest_left[item] <= room:
            if value + room * (worth[item] / size[item]) <= best_value:
                break
            path[item] = size[item] <= room
            if path[item]:
                rooms[item], values[item] = room, value
                room -= size[item]
                value += worth[item]
            item += 1
            steps += 1
        if value > best_value:
            best_value = value
            for index in range(count):
                best[index] = path[index]
        item -= 1
        while item >= 0 and not path[item]:
            item -= 1
        if item < 0:
            return
        path[item], room, value = False, rooms[item], values[item]
        item += 1
