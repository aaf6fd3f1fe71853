"""Cherkasova, "Improving WWW Proxies Performance with Greedy-Dual-Size-Frequency Caching Policy".

Every miss costs the same, which aims at the hit ratio. The cache's `level` is her clock.
"""

from cellcache.compiled import helper
from cellcache.evaluation.policies._policy import Cache, Nodes, Policy
from cellcache.evaluation.policies._ranking import earns_room, lowest
from cellcache.evaluation.policies.perfect_lfu import insert
from cellcache.heap import Heap, pop


@helper
def _count_use(cache: Cache, nodes: Nodes, entry: int) -> None:
    node = nodes[entry]
    node["count"] += 1
    node["priority"] = cache["level"] + node["count"] / max(node["size"], 1)
    node["last_use"] = cache["clock"]


def admit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    nodes[entry]["count"] = 0
    _count_use(cache, nodes, entry)
    return earns_room(cache, nodes, heap, entry)


def evict(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    cache["level"] = nodes[lowest(nodes, heap, cache["items"])]["priority"]
    return pop(heap, cache["items"])


def hit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    _count_use(cache, nodes, entry)


POLICY = Policy(insert, evict, hit, admit)
