"""A log's users as devices in Lin et al.'s network, and each request's transmission mode."""

from collections import OrderedDict
from dataclasses import dataclass, replace
from hashlib import blake2b

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.evaluation.replay.network import bytes_for, catalog_bytes
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.placement.comp.radio import Radio, seconds_per_byte
from cellcache.placement.d2d.cell import Answer, DeviceStore
from cellcache.placement.d2d.schemes import ClusteredCell, new_cell
from cellcache.placement.network import ORIGIN
from cellcache.placement.settings import D2DSettings
from cellcache.units import parse_seconds

MODES = ("own device", "D2D", "joint", "single", "single after X2", "single after backhaul")
"""A request takes the first that is open to it."""


def on_disc(uniform: Floats) -> NDArray[np.complex128]:
    """Points spread evenly over the unit disc, from `[point, 2]` numbers between 0 and 1."""
    return np.sqrt(uniform[:, 0]) * np.exp(2j * np.pi * uniform[:, 1])


def user_positions(trace: Trace, seed: int) -> NDArray[np.complex128]:
    """Per user, in cell radii from the station. They depend on the seed and the id alone."""
    digests = b"".join(
        blake2b(f"{seed}:{user}".encode(), digest_size=8).digest()
        for user in trace.user_ids.to_pylist()
    )
    return on_disc(np.frombuffer(digests, "<u4").reshape(-1, 2) / 2**32)


def device_capacity(scenario: Scenario) -> int:
    return bytes_for(
        scenario.trace, scenario.settings.d2d.device_cache, catalog_bytes(scenario.trace)
    )


class Devices:
    """A device enters a cell with its first request there, and keeps its store wherever it goes."""

    def __init__(self, scenario: Scenario, settings: D2DSettings, capacity: int) -> None:
        trace = scenario.trace
        self._capacity = capacity
        self._size: list[int] = scenario.network.size.tolist()
        self._byte_time = seconds_per_byte(scenario.settings.comp, settings.sinr)
        self._patience = parse_seconds(settings.leave_after) if settings.leave_after else np.inf
        positions = settings.cell_radius_m * user_positions(trace, scenario.settings.seed)
        self._position: list[complex] = positions.tolist()
        self._popularity = np.zeros((len(trace.stations), len(self._size)))
        self._forecast_items: Ints = np.empty(0, np.int64)
        self._stores: dict[int, DeviceStore] = {}
        self._present: OrderedDict[int, tuple[int, float]] = OrderedDict()
        """Each device's station and last request, the longest silent first."""
        self.cells = [new_cell(settings, self._size, row) for row in self._popularity]

    def rank_by(self, demand: Demand) -> None:
        """From now on, devices rank items by their cell's `demand`."""
        self._popularity[:, self._forecast_items] = 0
        self._popularity[:, demand.items] = demand.requests
        self._forecast_items = demand.items

    def serve(self, past: Trace, rows: slice) -> list[int]:
        """The `Answer` to each of these requests."""
        columns, answers = (past.user, past.station, past.item, past.time), []
        for user, station, item, now in zip(*(c[rows].tolist() for c in columns), strict=True):
            self._dismiss_silent(now)
            self._arrive(user, station, now)
            seconds = self._size[item] * self._byte_time
            answers.append(int(self.cells[station].request(user, item, now, seconds)))
        return answers

    def cellular(self, demand: Demand) -> Demand:
        """The part of `demand` that the clusters' caching tables leave to the stations."""
        shares = [
            c.cellular_share(demand.items) for c in self.cells if isinstance(c, ClusteredCell)
        ]
        return replace(demand, requests=demand.requests * shares)

    def _dismiss_silent(self, now: float) -> None:
        while self._present:
            device, (station, last) = next(iter(self._present.items()))
            if now - last <= self._patience:
                return
            self.cells[station].leave(device)
            del self._present[device]

    def _arrive(self, device: int, station: int, now: float) -> None:
        before, _ = self._present.pop(device, (None, now))
        self._present[device] = station, now
        if before == station:
            return
        if before is not None:
            self.cells[before].leave(device)
        store = self._stores.setdefault(device, DeviceStore(self._capacity))
        self.cells[station].join(device, self._position[device], store)


@dataclass(frozen=True)
class Modes:
    """One entry per request."""

    mode: Ints
    """An index into `MODES`."""
    delay: Floats
    uncached_delay: Floats
    blocked: Bools
    """Whether a device had the item, but another D2D link was in the way."""

    def metrics(self, with_devices: bool) -> dict[str, float]:
        requests, uncached = max(len(self.mode), 1), self.uncached_delay.sum()
        own, d2d, joint, *_ = np.bincount(self.mode, minlength=len(MODES)) / requests
        metrics = {
            "normalised_delay": self.delay.sum() / uncached if uncached else 1.0,
            "joint_share": joint,
        }
        if with_devices:
            blocked = self.blocked.sum() / requests
            metrics |= {"d2d_share": d2d, "own_device_share": own, "d2d_blocked_share": blocked}
        return {name: float(value) for name, value in metrics.items()}

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "mode": MODES,
                "requests": np.bincount(self.mode, minlength=len(MODES)),
                "delay_s": np.bincount(self.mode, self.delay, len(MODES)).astype(float),
            }
        )


def select_modes(
    scenario: Scenario, radio: Radio, rows: slice, answer: Ints, cluster_holds: Bools, source: Ints
) -> Modes:
    """The arrays cover `rows`: what the devices said, whether the whole cluster of the user's
    station held the item, and the cache that the common routing found.
    """
    trace, settings = scenario.trace, scenario.settings
    station, size = trace.station[rows], scenario.network.size[trace.item[rows]]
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
