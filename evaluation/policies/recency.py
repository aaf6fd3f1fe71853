"""Policies with one queue: FIFO, LRU, and Zhang et al.'s SIEVE."""

from cellcache.evaluation.policies.policy import Cache, Nodes, Policy, enqueue, oldest, unlink
from cellcache.heap import Heap


def append(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    enqueue(nodes, cache["queues"], entry)


def evict_oldest(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    return unlink(nodes, oldest(nodes, cache["queues"]))


FIFO = Policy(append, evict_oldest)


def move_to_end(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    enqueue(nodes, cache["queues"], unlink(nodes, entry))


LRU = Policy(append, evict_oldest, move_to_end)


def evict_unmarked(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    """The hand moves towards newer items, clearing marks, until it finds one without."""
    queue = cache["queues"]
    victim = cache["hand"] or queue
    while victim == queue or nodes[victim]["count"]:
        nodes[victim]["count"] = 0
        victim = oldest(nodes, queue) if victim == queue else nodes[victim]["newer"]
    cache["hand"] = nodes[victim]["newer"]
    return unlink(nodes, victim)


def mark(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    nodes[entry]["count"] = 1


SIEVE = Policy(append, evict_unmarked, mark)
