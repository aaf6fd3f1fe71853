"""Policies that rank items by how often they are requested. Ties go to the more recent."""

from cellcache.compiled import helper
from cellcache.evaluation.policies.policy import (
    Cache,
    Nodes,
    Policy,
    lowest,
    outranks_victims,
    rank,
)
from cellcache.heap import Heap, pop


def insert_new(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    node = nodes[entry]
    node["priority"], node["last_use"] = 1, cache["clock"]
    rank(nodes, heap, cache["items"], entry)


def evict_lowest(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    lowest(nodes, heap, cache["items"])
    return pop(heap, cache["items"])


def count_hit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    nodes[entry]["priority"] += 1
    nodes[entry]["last_use"] = cache["clock"]


LFU = Policy(insert_new, evict_lowest, count_hit)
"""Counts an item's requests only while it is held."""


def admit_by_count(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    nodes[entry]["priority"] += 1
    nodes[entry]["last_use"] = cache["clock"]
    return outranks_victims(cache, nodes, heap, entry)


def insert_ranked(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    rank(nodes, heap, cache["items"], entry)


PERFECT_LFU = Policy(insert_ranked, evict_lowest, count_hit, admit_by_count)
"""Remembers the counts of the items that it does not hold, and keeps the highest."""


@helper
def _count_use(cache: Cache, nodes: Nodes, entry: int) -> None:
    node = nodes[entry]
    node["count"] += 1
    node["priority"] = cache["level"] + node["count"] / max(node["size"], 1)
    node["last_use"] = cache["clock"]


def gdsf_admit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    nodes[entry]["count"] = 0
    _count_use(cache, nodes, entry)
    return outranks_victims(cache, nodes, heap, entry)


def evict_and_age(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    cache["level"] = nodes[lowest(nodes, heap, cache["items"])]["priority"]
    return pop(heap, cache["items"])


def gdsf_hit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    _count_use(cache, nodes, entry)


GDSF = Policy(insert_ranked, evict_and_age, gdsf_hit, gdsf_admit)
"""Cherkasova's Greedy-Dual-Size-Frequency. Every miss costs the same, which aims at the hit ratio.

The cache's `level` is her clock.
"""


def lfuda_insert(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    node = nodes[entry]
    node["count"], node["priority"], node["last_use"] = 1, cache["level"] + 1, cache["clock"]
    rank(nodes, heap, cache["items"], entry)


def lfuda_hit(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    node = nodes[entry]
    node["count"] += 1
    node["priority"], node["last_use"] = cache["level"] + node["count"], cache["clock"]


LFUDA = Policy(lfuda_insert, evict_and_age, lfuda_hit)
"""Arlitt et al.'s LFU with dynamic aging, which is Squid's `heap LFUDA`."""
