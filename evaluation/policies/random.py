"""Evicts an item drawn evenly from those held: Wu et al.'s random caching."""

import numpy as np

from cellcache.evaluation.policies._policy import Cache, Nodes, Policy
from cellcache.heap import Heap

# Knuth's linear congruential generator: a stream per cache, which no other code disturbs.
_MULTIPLIER = np.uint64(6364136223846793005)
_INCREMENT = np.uint64(1442695040888963407)


def insert(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    heap[cache["items"]]["entry"] = entry


def evict(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    cache["seed"] = cache["seed"] * _MULTIPLIER + _INCREMENT
    place = np.int64(cache["seed"] >> np.uint64(33)) * cache["items"] >> 31
    victim = heap[place]["entry"]
    heap[place]["entry"] = heap[cache["items"] - 1]["entry"]
    return victim


POLICY = Policy(insert, evict)
