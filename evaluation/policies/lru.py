"""Least recently used: a FIFO queue in which a hit counts as a new arrival."""

from cellcache.evaluation.policies._policy import Cache, Nodes, Policy
from cellcache.evaluation.policies._queues import enqueue, unlink
from cellcache.evaluation.policies.fifo import evict, insert
from cellcache.heap import Heap


def hit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    enqueue(nodes, cache["queues"], unlink(nodes, entry))


POLICY = Policy(insert, evict, hit)
