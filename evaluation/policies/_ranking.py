"""Eviction by lowest `priority`, then by oldest `last_use`, where a hit never lowers either.

A hit only writes to its node. The heap catches up when the node comes to its top.
"""

from cellcache.evaluation.policies._policy import Cache, Nodes
from cellcache.placement.planner.compiled import helper
from cellcache.placement.planner.heap import Heap, replace_least


@helper
def lowest(cache: Cache, nodes: Nodes, heap: Heap) -> int:
    """The entry to evict, which is then at the top of the heap."""
    while True:
        entry = heap[0]["entry"]
        node = nodes[entry]
        if heap[0]["tie"] == node["last_use"]:
            return entry
        replace_least(heap, cache["items"], node["priority"], node["last_use"], entry)
