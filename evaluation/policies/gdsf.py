"""Cherkasova, "Improving WWW Proxies Performance with Greedy-Dual-Size-Frequency Caching Policy".

Every miss costs the same, which aims at the hit ratio. The cache's `level` is her clock.
"""

from cellcache.evaluation.policies._policy import Cache, Nodes, Policy
from cellcache.evaluation.policies._ranking import lowest
from cellcache.placement.planner.compiled import helper
from cellcache.placement.planner.heap import Heap, pop, push


@helper
def _count_use(cache: Cache, nodes: Nodes, entry: int) -> None:
    node = nodes[entry]
    node["count"] += 1
    node["priority"] = cache["level"] + node["count"] / max(node["size"], 1)
    node["last_use"] = cache["clock"]


def admit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    """An item that would itself be the first to go is not stored."""
    node = nodes[entry]
    node["count"] = 0
    _count_use(cache, nodes, entry)
    if cache["used"] + node["size"] <= cache["capacity"]:
        return True
    return node["priority"] >= nodes[lowest(cache, nodes, heap)]["priority"]


def evict(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    cache["level"] = nodes[lowest(cache, nodes, heap)]["priority"]
    return pop(heap, cache["items"])


def insert(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    nodes[entry]["count"] = 0
    _count_use(cache, nodes, entry)
    push(heap, cache["items"], nodes[entry]["priority"], nodes[entry]["last_use"], entry)


def hit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    _count_use(cache, nodes, entry)


POLICY = Policy(insert, evict, hit, admit)
