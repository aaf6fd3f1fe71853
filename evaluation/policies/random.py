"""Evicts an item drawn evenly from those held: Wu et al.'s random caching."""

import numpy as np

from cellcache.compiled import next_random
from cellcache.evaluation.policies.policy import Cache, Nodes, Policy
from cellcache.heap import Heap


def insert(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> None:
    heap[cache["items"]]["entry"] = entry


def evict(cache: Cache, nodes: Nodes, heap: Heap, entry: int) -> int:
    cache["seed"] = next_random(cache["seed"])
    place = np.int64(cache["seed"] >> np.uint64(33)) * cache["items"] >> 31
    victim = heap[place]["entry"]
    heap[place]["entry"] = heap[cache["items"] - 1]["entry"]
    return victim


RANDOM = Policy(insert, evict)
