"""Lin et al.'s transmission rates, kept as the time that one unit of size takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cellcache.arrays import Bools, Floats
from cellcache.placement.settings import CompSettings
from cellcache.units import BYTES_PER_MEGABIT


@dataclass(frozen=True)
class Radio:
    cluster: Bools
    """`[station, member]`: the stations that serve its edge users jointly, itself included."""
    edge_share: float
    """The share of requests from the cell's edge: beta / (1 + beta)."""
    core_time: float
    single_time: Floats
    """Per station, to an edge user by single transmission: 1 / r_ST."""
    joint_time: Floats
    """The same by joint transmission: 1 / r_JT."""
    x2_time: float
    """From a neighbour: 1 / r_NE."""
    backhaul_time: float
    """From the content provider: 1 / r_CP."""

    @classmethod
    def of(
        cls,
        joint_clusters: Sequence[Sequence[int]],
        edge_sinr: Sequence[Floats],
        *,
        core_sinr: float,
        bandwidth: float,
        x2_rate: float,
        backhaul_rate: float,
        edge_to_core_ratio: float,
    ) -> Self:
        """A station comes first in its own cluster, and `edge_sinr` has the clusters' order."""
        cluster = np.zeros((len(joint_clusters),) * 2, np.bool_)
        for station, members in enumerate(joint_clusters):
            cluster[station, members] = True
        return cls(
            cluster=cluster,
            edge_share=edge_to_core_ratio / (1 + edge_to_core_ratio),
            core_time=float(_air_time(bandwidth, core_sinr)),
            single_time=_air_time(bandwidth, [sinr[0] for sinr in edge_sinr]),
            joint_time=_air_time(bandwidth, [sinr.sum() for sinr in edge_sinr]),
            x2_time=1 / x2_rate,
            backhaul_time=1 / backhaul_rate,
        )

    @property
    def best_time(self) -> Floats:
        """Per station, the mean time on the air if all its edge users are served jointly."""
        return (1 - self.edge_share) * self.core_time + self.edge_share * self.joint_time

    @property
    def joint_gain(self) -> Floats:
        """Per station, what that mean grows by if none of them is."""
        return self.edge_share * (self.single_time - self.joint_time)

    @property
    def sharing_gain(self) -> float:
        """What a fetch from a neighbour saves. Nobody uses an X2 link slower than the backhaul."""
        return max(self.backhaul_time - self.x2_time, 0.0)

    def without_joint_transmission(self) -> Self:
        alone = np.eye(len(self.cluster), dtype=np.bool_)
        return replace(self, cluster=alone, joint_time=self.single_time)


def draw_radio(stations: int, settings: CompSettings, seed: int, first_cell: int = 0) -> Radio:
    """Seconds per byte in a seeded network. A cell's cluster is it and the cells nearest to it.

    Stations before `first_cell` transmit alone.
    """
    # A stream per station, so that adding a cell moves no other.
    streams = [np.random.default_rng([seed, station, 1]) for station in range(stations)]
    position = np.array([complex(*stream.random(2)) for stream in streams])
    clusters = [[station] for station in range(first_cell)]
    for here in position[first_cell:]:
        nearest = first_cell + np.argsort(np.abs(position[first_cell:] - here))
        clusters.append(nearest[: settings.joint_cells].tolist())
    low, high = sorted(settings.edge_sinr)
    return Radio.of(
        clusters,
        [stream.uniform(low, high, len(c)) for stream, c in zip(streams, clusters, strict=True)],
        core_sinr=settings.core_sinr,
        bandwidth=settings.bandwidth_mhz * BYTES_PER_MEGABIT,
        x2_rate=settings.x2_mbps * BYTES_PER_MEGABIT,
        backhaul_rate=settings.backhaul_mbps * BYTES_PER_MEGABIT,
        edge_to_core_ratio=settings.edge_to_core_ratio,
    )


def seconds_per_byte(settings: CompSettings, sinr: float) -> float:
    """On the air, over a link of the given SINR."""
    return float(_air_time(settings.bandwidth_mhz * BYTES_PER_MEGABIT, sinr))


def _air_time(bandwidth: float, sinr: ArrayLike) -> Floats:
    return np.log(2) / (bandwidth * np.log1p(sinr))
