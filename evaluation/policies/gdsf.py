"""Cherkasova, "Improving WWW Proxies Performance with Greedy-Dual-Size-Frequency Caching Policy".

Every miss costs the same, which aims at the hit ratio. The cache's `level` is her clock.
"""

from cellcache.evaluation.policies._policy import Cache, Nodes, Policy
from cellcache.evaluation.policies._ranking import lowest, rank
from cellcache.placement.planner.compiled import helper
from cellcache.placement.planner.heap import Heap, pop


@helper
def _count_use(cache: Cache, nodes: Nodes, entry: int) -> None:
    node = nodes[entry]
    node["count"] += 1
    node["priority"] = cache["level"] + node["count"] / max(node["size"], 1)
    node["last_use"] = cache["clock"]


def admit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    """An item that would be among those to go is not stored, and nothing goes."""
    node = nodes[entry]
    node["count"] = 0
    _count_use(cache, nodes, entry)
    lacking, left = cache["used"] + node["size"] - cache["capacity"], cache["items"]
    while lacking > 0 and nodes[lowest(nodes, heap, left)]["priority"] <= node["priority"]:
        victim = pop(heap, left)
        left -= 1
        heap[left]["entry"] = victim
        lacking -= nodes[victim]["size"]
    for place in range(left, cache["items"]):
        rank(nodes, heap, place, heap[place]["entry"])
    return lacking <= 0


def evict(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    cache["level"] = nodes[lowest(nodes, heap, cache["items"])]["priority"]
    return pop(heap, cache["items"])


def insert(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    rank(nodes, heap, cache["items"], entry)


def hit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    _count_use(cache, nodes, entry)


POLICY = Policy(insert, evict, hit, admit)
