"""The greedy knapsack: go down a ranking, take what fits and skip what does not."""

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import kernel

_SMALLEST_BATCH = 64


def fill_by_score(score: Floats, size: Floats, capacity: float, held: Bools | None = None) -> Ints:
    """The indices that a cache takes, by falling score.

    Ties go to what is `held`, then to the lower index. An item that scores nothing is never
    fetched, but stays while there is room. A cache of size zero takes nothing.
    """
    if held is None:
        held = np.zeros(len(score), np.bool_)
    room = float(capacity)
    waiting = np.flatnonzero(((score > 0) | held) & (size <= room) & (room > 0))
    taken: list[Ints] = [waiting[:0]]
    batch = max(_SMALLEST_BATCH, 2 * int(held.sum()))
    # Caches are small beside the catalogue, so only the head of the ranking is ever sorted.
    while len(waiting):
        scores = score[waiting]
        cut = max(len(waiting) - batch, 0)
        leading = scores >= np.partition(scores, cut)[cut]
        ranked = waiting[leading]
        ranked = ranked[np.lexsort((~held[ranked], -score[ranked]))]
        fitting, room = take_in_order(ranked, size, room)
        taken.append(fitting)
        waiting = waiting[~leading & (size[waiting] <= room)]
        batch *= 4
    return np.concatenate(taken)


def per_byte(value: Floats, size: Floats) -> Floats:
    """`value / size` for sizes in whole bytes. An empty item counts as one byte."""
    return value / np.maximum(size, 1)


def forgiving(limit: Floats, amounts: Floats) -> Floats:
    """Let 0.1 and 0.2 fit in 0.3. Whole numbers add up exactly and get no such allowance."""
    return limit if np.array_equal(amounts, np.floor(amounts)) else limit * (1 + 1e-12)


@kernel
def keep_what_fits(chosen: Bools, order: Ints, size: Floats, room: float) -> float:
    """Go through `order`, and unmark the `chosen` that no longer fit. Returns the room left."""
    for index in order:
        if chosen[index]:
            if size[index] <= room:
                room -= size[index]
            else:
                chosen[index] = False
    return room


def take_in_order(ranked: Ints, size: Floats, room: float) -> tuple[Ints, float]:
    """Those of the indices `ranked` that fit into `room` in turn, and the room left."""
    fits = np.ones(len(ranked), np.bool_)
    room = keep_what_fits(fits, np.arange(len(ranked)), size[ranked], room)
    return ranked[fits], room
