"""Lin et al.'s placement problem, and the delay of a placement. X2 sharing is a maximum flow."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import helper, kernel
from cellcache.placement.comp.radio import Radio

_UNSEEN, _START, _FULL = -1, -2, -3


@dataclass(frozen=True)
class CompProblem:
    """A placement is `holds[station, content]`, the paper's x."""

    size: Floats
    request_rate: Floats
    """`[station, content]`."""
    capacity: Floats
    link: Floats
    """`[source, station]`: the load that an X2 link carries; 0 is no link; may be infinite."""
    radio: Radio

    @property
    def stations(self) -> int:
        return len(self.capacity)

    @cached_property
    def load(self) -> Floats:
        return np.ascontiguousarray(self.request_rate * self.size, np.float64)

    @cached_property
    def fits(self) -> Bools:
        """`[station, content]`: whether the empty cache has room for the content."""
        return self.size <= self.capacity[:, None]

    @cached_property
    def useful_link(self) -> Floats:
        """`link`, less the links that save nothing. Those that cannot fill up are infinite."""
        useful = (self.link > 0) & ~np.eye(self.stations, dtype=np.bool_)
        link = np.where(self.link >= self.load.sum(axis=1), np.inf, self.link)
        return np.where(useful & (self.radio.sharing_gain > 0), link, 0.0)

    @cached_property
    def least_time(self) -> float:
        """`total_time` if every cache held everything."""
        return float(self.load.sum(axis=1) @ self.radio.best_time)

    def total_time(self, holds: Bools) -> float:
        """D_cell + D_bh, summed over the requests, with the best use of the X2 links."""
        radio = self.radio
        single, shared, missed = split_load(self.load, holds, radio.cluster, self.useful_link)
        fetching = shared.sum() * radio.x2_time + missed.sum() * radio.backhaul_time
        return self.least_time + float(single @ radio.joint_gain + fetching)

    def per_request(self, time: float) -> float:
        requests = float(self.request_rate.sum())
        return time / requests if requests else 0.0

    def delay(self, holds: Bools) -> float:
        """The mean over all requests."""
        return self.per_request(self.total_time(holds))

    def empty(self) -> Bools:
        return np.zeros(self.request_rate.shape, np.bool_)

    def normalised_delay(self, holds: Bools) -> float:
        """The delay, as a share of that with empty caches."""
        uncached = self.total_time(self.empty())
        return self.total_time(holds) / uncached if uncached else 1.0

    def without_sharing(self) -> Self:
        return replace(self, link=np.zeros_like(self.link))

    def without_joint_transmission(self) -> Self:
        return replace(self, radio=self.radio.without_joint_transmission())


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
