"""Lin et al.'s placement problem, and the mean delay of a placement."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cellcache.arrays import Bools, Floats
from cellcache.placement.comp.radio import Radio
from cellcache.placement.comp.sharing import split_load


@dataclass(frozen=True)
class Problem:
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
