"""A binary min-heap in the first `count` places of an array, for compiled code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellcache.arrays import Ints
from cellcache.compiled import helper

PLACE = np.dtype([("key", "f8"), ("tie", "i8"), ("entry", "i8")])
Heap = NDArray[Any]


def most_items(capacity: Ints, size: Ints) -> Ints:
    """How many items each cache can hold at once: the places that its heap needs."""
    return np.searchsorted(np.cumsum(np.sort(size)), capacity, side="right")


@helper
def push(heap: Heap, count: int, key: float, tie: int, entry: int) -> None:
    """Add to a heap of `count` entries."""
    place = count
    while place > 0 and _precedes(key, tie, heap[(place - 1) // 2]):
        heap[place] = heap[(place - 1) // 2]
        place = (place - 1) // 2
    heap[place]["key"], heap[place]["tie"], heap[place]["entry"] = key, tie, entry


@helper
def replace_least(heap: Heap, count: int, key: float, tie: int, entry: int) -> None:
    place, child = 0, 1
    while child < count:
        if child + 1 < count:
            child += _precedes(heap[child + 1]["key"], heap[child + 1]["tie"], heap[child])
        if _precedes(key, tie, heap[child]):
            break
        heap[place] = heap[child]
        place, child = child, 2 * child + 1
    heap[place]["key"], heap[place]["tie"], heap[place]["entry"] = key, tie, entry


@helper
def pop(heap: Heap, count: int) -> int:
    """Take the least out of a heap of `count` entries."""
    least, last = heap[0]["entry"], heap[count - 1]
    replace_least(heap, count - 1, last["key"], last["tie"], last["entry"])
    return least


@helper
def _precedes(key: float, tie: int, other: Any) -> bool:
    return key < other["key"] or (key == other["key"] and tie < other["tie"])
