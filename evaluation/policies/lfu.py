"""Least frequently used since it was stored; among equals, least recently used."""

from cellcache.evaluation.policies._policy import Cache, Nodes, Policy
from cellcache.evaluation.policies._ranking import lowest, rank
from cellcache.heap import Heap, pop


def insert(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    node = nodes[entry]
    node["priority"], node["last_use"] = 1, cache["clock"]
    rank(nodes, heap, cache["items"], entry)


def evict(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    lowest(nodes, heap, cache["items"])
    return pop(heap, cache["items"])


def hit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    nodes[entry]["priority"] += 1
    nodes[entry]["last_use"] = cache["clock"]


POLICY = Policy(insert, evict, hit)
