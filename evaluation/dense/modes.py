"""Lin et al.'s mode selection (their Fig. 4), and the delay of each request in their model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellcache.arrays import Bools, Floats, Ints
from cellcache.evaluation.dense.positions import user_positions
from cellcache.evaluation.served import ORIGIN
from cellcache.evaluation.strategy import Setup
from cellcache.placement.comp.radio import Radio, seconds_per_byte
from cellcache.placement.d2d.cell import Answer

MODES = ("own device", "D2D", "joint", "single", "single after X2", "single after backhaul")
"""A request takes the first that is open to it."""


@dataclass(frozen=True)
class Modes:
    """One entry per request."""

    mode: Ints
    """An index into `MODES`."""
    delay: Floats
    uncached_delay: Floats
    blocked: Bools
    """Whether a device had the item, but another D2D link was in the way."""

    def figures(self, with_devices: bool) -> dict[str, float]:
        requests, uncached = max(len(self.mode), 1), self.uncached_delay.sum()
        own, d2d, joint, *_ = np.bincount(self.mode, minlength=len(MODES)) / requests
        figures = {
            "normalised_delay": self.delay.sum() / uncached if uncached else 1.0,
            "joint_share": joint,
        }
        if with_devices:
            blocked = self.blocked.sum() / requests
            figures |= {"d2d_share": d2d, "own_device_share": own, "d2d_blocked_share": blocked}
        return {name: float(value) for name, value in figures.items()}

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "mode": MODES,
                "requests": np.bincount(self.mode, minlength=len(MODES)),
                "delay_s": np.bincount(self.mode, self.delay, len(MODES)).astype(float),
            }
        )


def select_modes(
    setup: Setup, radio: Radio, rows: slice, answer: Ints, cluster_holds: Bools, source: Ints
) -> Modes:
    """The arrays cover `rows`: what the devices said, whether the whole cluster of the user's
    station held the item, and the cache that the common routing found.
    """
    trace, settings = setup.trace, setup.settings
    station, size = trace.station[rows], setup.network.size[trace.item[rows]]
    # The edge is the outer ring with the edge's share of the area.
    area_within = np.abs(user_positions(trace, settings.seed)) ** 2
    at_edge = (area_within >= 1 - radio.edge_share)[trace.user[rows]]
    single = np.where(at_edge, radio.single_time[station], radio.core_time)
    ways = [
        (answer == Answer.OWN, 0.0),
        (answer == Answer.D2D, seconds_per_byte(settings.comp, settings.d2d.sinr)),
        (
            at_edge & cluster_holds & (radio.cluster.sum(axis=1) > 1)[station],
            radio.joint_time[station],
        ),
        (source == station, single),
        (source != ORIGIN, single + radio.x2_time),
        (source == ORIGIN, single + radio.backhaul_time),
    ]
    is_open, times = zip(*ways, strict=True)
    mode = np.argmax(is_open, axis=0)
    return Modes(mode, size * np.choose(mode, times), size * times[-1], answer == Answer.BLOCKED)
