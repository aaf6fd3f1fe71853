"""Doubly linked queues of nodes. A queue is itself a node, whose `size` is its bytes."""

from cellcache.compiled import helper
from cellcache.evaluation.policies._policy import Nodes
from cellcache.prefetch import prefetch


@helper
def enqueue(nodes: Nodes, queue: int, entry: int) -> None:
    """Make a node that is in no queue the newest of `queue`."""
    node, newest = nodes[entry], nodes[queue]["older"]
    node["older"], node["newer"], node["queue"] = newest, queue, queue
    nodes[newest]["newer"] = nodes[queue]["older"] = entry
    nodes[queue]["size"] += node["size"]


@helper
def unlink(nodes: Nodes, entry: int) -> int:
    node = nodes[entry]
    nodes[node["older"]]["newer"] = node["newer"]
    nodes[node["newer"]]["older"] = node["older"]
    nodes[node["queue"]]["size"] -= node["size"]
    node["queue"] = 0
    return entry


@helper
def oldest(nodes: Nodes, queue: int) -> int:
    """The oldest entry, or `queue` itself if it is empty."""
    entry = int(nodes[queue]["newer"])
    # Those next in line have long been out of the processor's cache, and will soon be needed.
    prefetch(nodes, nodes[nodes[entry]["newer"]]["newer"])
    return entry
