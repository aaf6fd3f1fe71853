"""Yang et al., "FIFO Queues are All You Need for Cache Eviction", counted in bytes."""

from cellcache.evaluation.policies.policy import Cache, Nodes, Policy, enqueue, oldest, unlink
from cellcache.heap import Heap

_SMALL, _MAIN, _GHOSTS = range(3)
_SMALL_PART = 10
_HITS_TO_STAY = 2
_MOST_HITS = 3


def admit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    """Note whether the item is a ghost now, since making room for it may push it out."""
    node = nodes[entry]
    node["count"] = node["queue"] != 0
    if node["queue"]:
        unlink(nodes, entry)
    # An item too large for the small queue would flush it. Tiny caches take what they can.
    return node["size"] <= cache["capacity"] // _SMALL_PART or cache["items"] < _SMALL_PART


def evict(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    small, main, ghosts = (
        cache["queues"] + _SMALL,
        cache["queues"] + _MAIN,
        cache["queues"] + _GHOSTS,
    )
    main_share = cache["capacity"] - cache["capacity"] // _SMALL_PART
    if nodes[main]["size"] <= main_share:
        while oldest(nodes, small) != small:
            victim = unlink(nodes, oldest(nodes, small))
            if nodes[victim]["count"] < _HITS_TO_STAY:
                enqueue(nodes, ghosts, victim)
                while nodes[ghosts]["size"] > main_share:
                    unlink(nodes, oldest(nodes, ghosts))
                return victim
            nodes[victim]["count"] = 0
            enqueue(nodes, main, victim)
    while True:
        victim = unlink(nodes, oldest(nodes, main))
        if nodes[victim]["count"] == 0:
            return victim
        nodes[victim]["count"] -= 1
        enqueue(nodes, main, victim)


def insert(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    was_ghost, nodes[entry]["count"] = nodes[entry]["count"], 0
    enqueue(nodes, cache["queues"] + (_MAIN if was_ghost else _SMALL), entry)


def hit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    nodes[entry]["count"] = min(nodes[entry]["count"] + 1, _MOST_HITS)


S3FIFO = Policy(insert, evict, hit, admit)
