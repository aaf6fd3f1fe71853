"""Eviction by lowest `priority`, then by oldest `last_use`, where a hit never lowers either.

A hit only writes to its node. The heap catches up when the node comes to its top.
"""

from cellcache.compiled import helper
from cellcache.evaluation.policies._policy import Cache, Nodes
from cellcache.heap import Heap, pop, push, replace_least


@helper
def rank(nodes: Nodes, heap: Heap, count: int, entry: int) -> None:
    """Add a node to a heap of `count` entries."""
    push(heap, count, nodes[entry]["priority"], nodes[entry]["last_use"], entry)


@helper
def earns_room(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> bool:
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
