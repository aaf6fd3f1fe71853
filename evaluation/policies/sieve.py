"""Zhang et al., "SIEVE is Simpler than LRU"."""

from cellcache.evaluation.policies._policy import Cache, Nodes, Policy
from cellcache.evaluation.policies._queues import oldest, unlink
from cellcache.evaluation.policies.fifo import insert
from cellcache.heap import Heap


def evict(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    """The hand moves towards newer items, clearing marks, until it finds one without."""
    queue = cache["queues"]
    victim = cache["hand"] or queue
    while victim == queue or nodes[victim]["count"]:
        nodes[victim]["count"] = 0
        victim = oldest(nodes, queue) if victim == queue else nodes[victim]["newer"]
    cache["hand"] = nodes[victim]["newer"]
    return unlink(nodes, victim)


def hit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    nodes[entry]["count"] = 1


POLICY = Policy(insert, evict, hit)
