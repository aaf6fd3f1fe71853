"""LFU that remembers the counts of the items that it does not hold, and keeps the highest."""

from cellcache.evaluation.policies._policy import Cache, Nodes, Policy
from cellcache.evaluation.policies._ranking import earns_room, rank
from cellcache.evaluation.policies.lfu import evict, hit
from cellcache.heap import Heap


def admit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    nodes[entry]["priority"] += 1
    nodes[entry]["last_use"] = cache["clock"]
    return earns_room(cache, nodes, heap, entry)


def insert(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    rank(nodes, heap, cache["items"], entry)


POLICY = Policy(insert, evict, hit, admit)
