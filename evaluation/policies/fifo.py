"""First in, first out."""

from cellcache.evaluation.policies._policy import Cache, Nodes, Policy
from cellcache.evaluation.policies._queues import enqueue, oldest, unlink
from cellcache.heap import Heap


def insert(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    enqueue(nodes, cache["queues"], entry)


def evict(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    return unlink(nodes, oldest(nodes, cache["queues"]))


POLICY = Policy(insert, evict)
