"""Megiddo and Modha, "ARC: A Self-Tuning, Low Overhead Replacement Cache", counted in bytes.

The cache's `level` is their p, the target size of the list of items seen once.
"""

from cellcache.evaluation.policies.policy import Cache, Nodes, Policy, enqueue, oldest, unlink
from cellcache.heap import Heap

_ONCE, _AGAIN, _ONCE_GHOSTS, _AGAIN_GHOSTS = range(4)  # T1, T2, B1, B2


def admit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    """A miss among a list's ghosts moves the target in favour of that list."""
    node, queues = nodes[entry], cache["queues"]
    once = max(nodes[queues + _ONCE_GHOSTS]["size"], 1)
    again = max(nodes[queues + _AGAIN_GHOSTS]["size"], 1)
    if node["queue"] == queues + _ONCE_GHOSTS:
        cache["level"] = min(
            cache["level"] + max(again / once, 1) * node["size"], cache["capacity"]
        )
    elif node["queue"] == queues + _AGAIN_GHOSTS:
        cache["level"] = max(cache["level"] - max(once / again, 1) * node["size"], 0)
    return True


def evict(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    queues = cache["queues"]
    once, again = queues + _ONCE, queues + _AGAIN
    excess = nodes[once]["size"] - cache["level"]
    over_target = excess > 0 or (excess == 0 and nodes[entry]["queue"] == queues + _AGAIN_GHOSTS)
    from_once = oldest(nodes, again) == again or (over_target and oldest(nodes, once) != once)
    victim = unlink(nodes, oldest(nodes, once if from_once else again))
    enqueue(nodes, queues + (_ONCE_GHOSTS if from_once else _AGAIN_GHOSTS), victim)
    return victim


def insert(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    queues, capacity = cache["queues"], cache["capacity"]
    was_ghost = nodes[entry]["queue"] != 0
    if was_ghost:
        unlink(nodes, entry)
    enqueue(nodes, queues + (_AGAIN if was_ghost else _ONCE), entry)
    once_ghosts, again_ghosts = queues + _ONCE_GHOSTS, queues + _AGAIN_GHOSTS
    while nodes[queues + _ONCE]["size"] + nodes[once_ghosts]["size"] > capacity:
        unlink(nodes, oldest(nodes, once_ghosts))
    room = 2 * capacity - cache["used"] - nodes[entry]["size"] - nodes[once_ghosts]["size"]
    while nodes[again_ghosts]["size"] > room:
        unlink(nodes, oldest(nodes, again_ghosts))


def hit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    enqueue(nodes, cache["queues"] + _AGAIN, unlink(nodes, entry))


ARC = Policy(insert, evict, hit, admit)
