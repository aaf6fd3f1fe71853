"""Eviction by lowest `priority`, then by oldest `last_use`, where a hit never lowers either.

A hit only writes to its node. The heap catches up when the node comes to its top.
"""

from cellcache.evaluation.policies._policy import Nodes
from cellcache.placement.planner.compiled import helper
from cellcache.placement.planner.heap import Heap, push, replace_least


@helper
def rank(nodes: Nodes, heap: Heap, count: int, entry: int) -> None:
    """Add a node to a heap of `count` entries."""
    push(heap, count, nodes[entry]["priority"], nodes[entry]["last_use"], entry)


@helper
def lowest(nodes: Nodes, heap: Heap, count: int) -> int:
    """The entry to evict, which is then at the top of the heap."""
    while True:
        entry = heap[0]["entry"]
        node = nodes[entry]
        if heap[0]["tie"] == node["last_use"]:
            return entry
        replace_least(heap, count, node["priority"], node["last_use"], entry)
