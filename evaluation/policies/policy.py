"""What a reactive policy is, and the queues and the heap that it may use.

A queue is a doubly linked list, and is itself a node whose `size` is its bytes. The heap evicts by
lowest `priority`, then by oldest `last_use`. A hit, which must lower neither, only writes to its
node; the heap catches up when the node comes to its top.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellcache.compiled import helper, prefetch
from cellcache.heap import Heap, pop, push, replace_least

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
"""How many queues each cache has."""

Cache = Any
Nodes = NDArray[Any]
Hook = Callable[[Cache, Nodes, Heap, int], int | None]


def admit_always(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    return True


def ignore(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    pass


@dataclass(frozen=True)
class Policy:
    """Plain functions that numba can compile. `entry` indexes the requested item's node.

    `heap` has a place for every item that the cache can hold.
    """

    insert: Hook
    """Takes in an item for which there is now room."""
    evict: Hook
    """Lets go of one held item and returns its entry. Called until the requested item fits."""
    hit: Hook = ignore
    admit: Hook = admit_always
    """Called first on a miss, unless the item is larger than the cache. False passes it by."""


@helper
def enqueue(nodes: Nodes, queue: int, entry: int) -> None:
    """Make a node that is in no queue the newest of `queue`."""
    node, newest = nodes[entry], nodes[queue]["older"]
    node["older"], node["newer"], node["queue"] = newest, queue, queue
    nodes[newest]["newer"] = nodes[queue]["older"] = entry
    nodes[queue]["size"] += node["size"]


@helper
def unlink(nodes: Nodes, entry: int) -> int:
    node = nodes[entry]
    nodes[node["older"]]["newer"] = node["newer"]
    nodes[node["newer"]]["older"] = node["older"]
    nodes[node["queue"]]["size"] -= node["size"]
    node["queue"] = 0
    return entry


@helper
def oldest(nodes: Nodes, queue: int) -> int:
    """The oldest entry, or `queue` itself if it is empty."""
    entry = int(nodes[queue]["newer"])
    # Those next in line have long been out of the processor's cache, and will soon be needed.
    prefetch(nodes, nodes[nodes[entry]["newer"]]["newer"])
    return entry


@helper
def rank(nodes: Nodes, heap: Heap, count: int, entry: int) -> None:
    """Add a node to a heap of `count` entries."""
    push(heap, count, nodes[entry]["priority"], nodes[entry]["last_use"], entry)


@helper
def outranks_victims(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> bool:
    """Whether a newcomer fits once held items of no higher priority have gone."""
    node = nodes[entry]
    lacking, left = cache["used"] + node["size"] - cache["capacity"], cache["items"]
    while lacking > 0 and nodes[lowest(nodes, heap, left)]["priority"] <= node["priority"]:
        victim = pop(heap, left)
        left -= 1
        heap[left]["entry"] = victim
        lacking -= nodes[victim]["size"]
    for place in range(left, cache["items"]):
        rank(nodes, heap, place, heap[place]["entry"])
    return bool(lacking <= 0)


@helper
def lowest(nodes: Nodes, heap: Heap, count: int) -> int:
    """The entry to evict, which is then at the top of the heap."""
    while True:
        entry = heap[0]["entry"]
        node = nodes[entry]
        if heap[0]["tie"] == node["last_use"]:
            return entry
        replace_least(heap, count, node["priority"], node["last_use"], entry)
