"""Policies with one queue: FIFO, LRU and its variant in nginx, and Zhang et al.'s SIEVE."""

from cellcache.evaluation.policies.policy import (
    Cache,
    Nodes,
    Policy,
    enqueue,
    ignore,
    oldest,
    unlink,
)
from cellcache.heap import Heap


def append(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    enqueue(nodes, cache["queues"], entry)


def evict_oldest(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    return unlink(nodes, oldest(nodes, cache["queues"]))


FIFO = Policy(append, evict_oldest)


def move_to_end(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    enqueue(nodes, cache["queues"], unlink(nodes, entry))


LRU = Policy(append, evict_oldest, move_to_end)


def lru_with_min_uses(uses: int) -> Policy:
    """nginx's `proxy_cache_min_uses`: an item is stored at its request number `uses`.

    As in nginx, items that are only counted wait in the same queue, and are forgotten at its end.
    """

    def admit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
        if nodes[entry]["queue"]:
            unlink(nodes, entry)
        enqueue(nodes, cache["queues"], entry)
        nodes[entry]["count"] += 1
        return nodes[entry]["count"] >= uses

    def evict(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
        while True:
            victim = unlink(nodes, oldest(nodes, cache["queues"]))
            is_stored = nodes[victim]["count"] >= uses
            nodes[victim]["count"] = 0
            if is_stored:
                return victim

    # Compiled code is cached by name.
    admit.__name__, evict.__name__ = f"admit_at_{uses}", f"evict_at_{uses}"
    return Policy(ignore, evict, move_to_end, admit)


MIN_USES = tuple(map(lru_with_min_uses, (2, 3, 5, 8)))
MIN_USES_2, MIN_USES_3, MIN_USES_5, MIN_USES_8 = MIN_USES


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
