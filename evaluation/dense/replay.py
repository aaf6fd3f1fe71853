"""The closed loop of `comp`, `d2d` and `cross-tier`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cellcache.arrays import Bools, Ints
from cellcache.datasets.trace import Phase, Trace
from cellcache.demand import Demand
from cellcache.evaluation.changes import Changes
from cellcache.evaluation.dense.devices import Devices, device_capacity
from cellcache.evaluation.dense.modes import select_modes
from cellcache.evaluation.dense.stations import Stations
from cellcache.evaluation.outcome import Outcome
from cellcache.evaluation.playback import play, score_contents
from cellcache.evaluation.served import Fills, Served, is_unforecast
from cellcache.evaluation.strategy import Demands, Deployment, Setup, Strategy
from cellcache.evaluation.tables import summarise
from cellcache.placement.contents import Contents
from cellcache.placement.d2d.cell import Answer
from cellcache.progress import progress
from cellcache.units import format_bytes


def strategy_of(*, devices: bool, feedback: bool) -> Strategy:
    """With `feedback`, the stations plan only for what the devices leave to them."""
    tiers = _Tiers(devices, feedback)
    deployment = Deployment(tiers.plan_next, score_contents)
    return Strategy(tiers.replay, "learned", deployment, obstacle=tiers.obstacle)


@dataclass(frozen=True)
class _Tiers:
    devices: bool
    feedback: bool

    def obstacle(self, trace: Trace) -> str | None:
        if self.devices and len(trace.user_ids) < 2:
            return "devices need a log that tells its users apart"
        return None

    def replay(self, setup: Setup, demands: Demands) -> Outcome:
        trace, rows = setup.trace, setup.trace.plan_rows.tolist()
        stations, capacity = Stations(setup), device_capacity(setup)
        devices = self._devices(setup, capacity) if self.devices else None
        answer = np.full(len(trace), Answer.ABSENT, np.int8)
        unforecast, cluster_holds = np.zeros((2, len(trace)), np.bool_)
        holds = np.zeros((len(setup.network.size), setup.network.stations), np.bool_)
        held, moments = Contents.empty(), []
        for index in progress(range(len(rows) - 1), "Replaying slots", len(rows) - 1):
            slot, demand = slice(rows[index], rows[index + 1]), demands(index)
            left = devices.cellular(demand) if devices and self.feedback else demand
            planned = stations.plan(left, held, index)
            moments.append(moment := Changes.between(held, planned, slot.start))
            held, holds[moment.item, moment.station] = planned, moment.fraction > 0
            members = stations.radio.cluster[trace.station[slot]]
            cluster_holds[slot] = (holds[trace.item[slot]] | ~members).all(axis=1)
            unforecast[slot] = is_unforecast(trace.item[slot], demand)
            if devices:
                answer[slot] = devices.serve(slot.start, slot.stop, demand)
        changes = Changes.joined(moments)
        served, fills = _serve(setup, changes, answer, unforecast)
        outcome = summarise(trace, setup.network, served, fills)
        test = slice(trace.start_of(Phase.TEST), trace.start_of(Phase.LIVE))
        source = served.source[test.start - rows[0] : test.stop - rows[0]]
        modes = select_modes(setup, stations.radio, test, answer[test], cluster_holds[test], source)
        outcome.tables["modes"] = modes.table()
        outcome.record.figures.update(modes.figures(self.devices))
        choices = outcome.record.choices
        if self.devices:
            choices["device_cache_bytes"] = capacity
            choices["network"] = (
                f"every user's device stores {format_bytes(capacity)} on top of the caches, "
                "and what devices serve counts as an edge hit"
            )
        upcoming = self.plan_next(setup, demands(len(rows) - 1), held, choices)
        return replace(outcome, changes=changes, held=held, next=upcoming)

    def plan_next(
        self, setup: Setup, demand: Demand | None, held: Contents, choices: Mapping[str, Any]
    ) -> Contents:
        """A run keeps nothing of the devices, so feedback rebuilds them under the last forecast."""
        assert demand is not None
        if self.feedback:
            capacity = choices.get("device_cache_bytes", device_capacity(setup))
            devices = self._devices(setup, capacity)
            devices.serve(int(setup.trace.plan_rows[0]), len(setup.trace), demand)
            demand = devices.cellular(demand)
        return Stations(setup).plan(demand, held, len(setup.trace.plan_rows) - 1)

    def _devices(self, setup: Setup, capacity: int) -> Devices:
        scheme = setup.settings.d2d
        if self.feedback:  # only clusters have caching tables to report
            scheme = scheme.model_copy(update={"scheme": "clustered"})
        return Devices(setup, scheme, capacity)


def _serve(setup: Setup, changes: Changes, answer: Ints, unforecast: Bools) -> tuple[Served, Fills]:
    """The common routing, for the requests that devices left. Devices themselves fill nothing:
    they keep only what their own user just received.
    """
    trace, network, first_row = setup.trace, setup.network, int(setup.trace.plan_rows[0])
    by_device = answer >= Answer.D2D
    # The stations see such a request as one for an item that does not exist. So it takes no
    # link's capacity, and does not hand them its item for free.
    cellular = replace(trace, item=np.where(by_device, len(network.size), trace.item))
    padded = replace(network, size=np.append(network.size, 0))
    served, fills = play(cellular, padded, changes, first_row)
    rows = slice(first_row, None)
    source = np.where(by_device[rows], trace.station[rows], served.source)
    return replace(served, source=source, unforecast=unforecast[rows]), fills
