"""How a placement serves each station's load. Sharing over X2 links is a maximum flow."""

from typing import NamedTuple

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import helper, kernel

_UNSEEN, _START, _FULL = -1, -2, -3


class _Flow(NamedTuple):
    """The flow into one station. A link goes by the station that sends over it."""

    holds: Bools
    carried: Floats
    """`[link, content]`."""
    room: Floats
    parent: Ints
    """Per link, the link that the search reached it from, or one of the marks above."""
    moved: Ints
    """Per link, the content that would move to it from its parent."""
    queue: Ints


def split_load(load: Floats, holds: Bools, cluster: Bools, link: Floats) -> Floats:
    """Per station, three loads: not sent jointly, fetched over X2, fetched over the backhaul."""
    stations = len(link)
    holds = np.require(holds, np.bool_, ["C", "W"])
    flow = _Flow(holds, np.empty(load.shape), np.empty(stations), *np.empty((3, stations), int))
    parts = np.zeros((3, stations))
    _split(load, cluster, link, flow, parts)
    return parts


@kernel
def _split(load: Floats, cluster: Bools, link: Floats, flow: _Flow, parts: Floats) -> None:
    stations, contents = load.shape
    for station in range(stations):
        for source in range(stations):
            flow.room[source] = link[source, station]
            flow.parent[source] = _UNSEEN if link[source, station] > 0 else _FULL
        for content in range(contents):
            wanted = load[station, content]
            joint, offered = True, False
            for other in range(stations):
                held = flow.holds[other, content]
                joint &= held | (not cluster[station, other])
                offered |= held & (flow.parent[other] != _FULL)
                flow.carried[other, content] = 0
            if not joint:
                parts[0, station] += wanted
            if not flow.holds[station, content]:
                left = _send(flow, content, wanted) if offered else wanted
                parts[1, station] += wanted - left
                parts[2, station] += left


@helper
def _send(flow: _Flow, content: int, wanted: float) -> float:
    """Carry what the links can of `wanted`, moving earlier contents aside. Returns the rest."""
    while wanted > 0:
        end = _find_room(flow, content)
        if end < 0:
            break
        amount, link = min(wanted, flow.room[end]), end
        while flow.parent[link] != _START:
            amount = min(amount, flow.carried[flow.parent[link], flow.moved[link]])
            link = flow.parent[link]
        link = end
        while flow.parent[link] != _START:
            flow.carried[link, flow.moved[link]] += amount
            flow.carried[flow.parent[link], flow.moved[link]] -= amount
            link = flow.parent[link]
        flow.carried[link, content] += amount
        flow.room[end] -= amount
        wanted -= amount
    return wanted


@helper
def _find_room(flow: _Flow, content: int) -> int:
    """The link with room at the end of the shortest augmenting path, or -1."""
    found = 0
    for link in range(len(flow.room)):
        if flow.parent[link] != _FULL:
            flow.parent[link] = _START if flow.holds[link, content] else _UNSEEN
            if flow.holds[link, content]:
                if flow.room[link] > 0:
                    return link
                flow.queue[found] = link
                found += 1
    searched = 0
    while searched < found:
        full = flow.queue[searched]
        searched += 1
        for other in range(content + 1):
            if flow.carried[full, other] <= 0:
                continue
            for link in range(len(flow.room)):
                if flow.parent[link] == _UNSEEN and flow.holds[link, other]:
                    flow.parent[link], flow.moved[link] = full, other
                    if flow.room[link] > 0:
                        return link
                    flow.queue[found] = link
                    found += 1
    # No later content can open a way out of these links either.
    for index in range(found):
        flow.parent[flow.queue[index]] = _FULL
    return -1
