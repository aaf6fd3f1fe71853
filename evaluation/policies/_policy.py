"""What a reactive policy is, and the state that it may use."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellcache.heap import Heap

NODE = np.dtype(
    [
        ("size", "i8"),
        ("priority", "f8"),
        ("item", "i4"),
        ("older", "i4"),
        ("newer", "i4"),
        ("queue", "i4"),
        ("count", "i4"),
        ("last_use", "i4"),
    ],
    align=True,
)
"""One item at one cache. The replay sets `size` and `item`; the rest start at 0, for the policy."""

CACHE = np.dtype(
    [
        ("capacity", "i8"),
        ("used", "i8"),
        ("items", "i8"),
        ("clock", "i8"),
        ("queues", "i8"),
        ("seed", "u8"),
        ("hand", "i8"),
        ("level", "f8"),
    ]
)
"""One cache. `seed`, `hand` and `level` are the policy's; the replay keeps the rest.

`used` and `items` count what is held before the step that is being taken, and `clock` is the
row of the request.
"""

QUEUES = 4
"""How many queues each cache has: see `_queues`."""

Cache = Any
Nodes = NDArray[Any]
Step = Callable[[Cache, Nodes, Heap, int], int | None]


def admit_always(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    return True


def ignore(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    pass


@dataclass(frozen=True)
class Policy:
    """Plain functions that numba can compile. `entry` indexes the requested item's node.

    `heap` has a place for every item that the cache can hold.
    """

    insert: Step
    """Takes in an item for which there is now room."""
    evict: Step
    """Lets go of one held item and returns its entry. Called until the requested item fits."""
    hit: Step = ignore
    admit: Step = admit_always
    """Called first on a miss, unless the item is larger than the cache. False passes it by."""
