"""`comp`, `d2d` and `cross-tier`: Lin et al.'s stations, and the devices beneath them.

Every cache on a cell's route is its X2 neighbour, and the macro station transmits alone. A request
takes the first open mode: own device, other device, joint or single transmission, X2, backhaul.
"""

from array import array
from dataclasses import replace
from typing import Any

import numpy as np

from cellcache.arrays import Bools, Ints
from cellcache.datasets.trace import Phase, Trace
from cellcache.demand import Demand
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.metrics.tables import Fills, Served
from cellcache.evaluation.replay.changes import Changes
from cellcache.evaluation.replay.devices import Devices, device_capacity, select_modes
from cellcache.evaluation.replay.loop import PlannedStrategy
from cellcache.evaluation.replay.routing import play
from cellcache.evaluation.replay.strategy import Choices, Demands, Scenario
from cellcache.evaluation.strategies.pricing import favouring, lasting
from cellcache.placement.candidates import Candidates
from cellcache.placement.comp.genetic import evolve
from cellcache.placement.comp.problem import CompProblem
from cellcache.placement.comp.radio import draw_radio
from cellcache.placement.comp.search import adjust, search
from cellcache.placement.contents import Contents
from cellcache.placement.d2d.cell import Answer
from cellcache.placement.fill import fill_by_score
from cellcache.placement.network import MACRO
from cellcache.placement.settings import D2DSettings
from cellcache.units import format_bytes

_ROUNDS = 1
"""Each search goes on from what is held."""
_SEARCH_EVERY = 250
"""Requests. The plans in between are only adjusted, which is quicker and moves fewer items."""


class Stations:
    """Every cache on a station's route is its X2 neighbour. The macro station transmits alone."""

    def __init__(self, scenario: Scenario) -> None:
        network = self._network = scenario.network
        self._settings = scenario.settings
        self.radio = draw_radio(
            network.stations, scenario.settings.comp, scenario.settings.seed, MACRO + 1
        )
        self._link_rate = np.zeros(network.link_rate.shape)
        for station, route in enumerate(network.routes()):
            sources = route[route >= 0]
            self._link_rate[sources, station] = network.link_rate[sources, station]

    def plan(self, demand: Demand, held: Contents, past: Trace) -> Contents:
        """For the slot that follows the requests `past`."""
        candidates = Candidates.of(demand, held, self._network)
        size, capacity = candidates.size, self._network.capacity.astype(np.float64)
        link = self._link_rate * max(demand.seconds, 1.0)
        problem = CompProblem(size, candidates.requests, capacity, link, self.radio)
        if self._settings.comp.solver == "genetic":
            holds = evolve(problem, self._settings.comp.genetic, self._settings.seed)
        elif _was_searched_lately(past):
            holds = adjust(problem, candidates.held)
        else:
            holds, _ = search(problem, candidates.held, _ROUNDS, self._settings.seed)
        # An item that nobody is expected to ask for stays while there is room.
        for row, before, room in zip(holds, candidates.held, capacity - holds @ size, strict=True):
            row[fill_by_score(np.zeros(len(size)), size, room, before & ~row)] = True
        return candidates.contents(holds)


def _was_searched_lately(past: Trace) -> bool:
    was_planned = len(past) > past.start_of(Phase.VALIDATION)
    return was_planned and len(past) // _SEARCH_EVERY == past.last_slot_start // _SEARCH_EVERY


class Comp(PlannedStrategy):
    """Stations that share contents, and transmit them jointly."""

    forecaster = "learned"
    _with_devices = False

    def start(
        self, scenario: Scenario, choices: Choices, past: Trace, held: Contents | None = None
    ) -> None:
        super().start(scenario, choices, past, held)
        self._stations, self._first_row = Stations(scenario), len(past)
        self._holds = np.zeros((len(scenario.network.size), scenario.network.stations), np.bool_)
        self._cluster_holds: list[Bools] = [np.empty(0, np.bool_)]

    def plan(self, demand: Demand) -> None:
        before, price = self.contents(), self.scenario.settings.fill.price
        demand, slots = lasting(demand, self.past, price)
        demand = favouring(before, self._left_to_stations(demand), price / slots)
        self.hold(planned := self._stations.plan(demand, before, self.past))
        self._holds[before.item, before.station] = False
        self._holds[planned.item, planned.station] = True

    def react(self, rows: slice) -> None:
        members = self._stations.radio.cluster[self.past.station[rows]]
        self._cluster_holds.append(np.all(self._holds[self.past.item[rows]] | ~members, axis=1))

    def report(self, outcome: Outcome, served: Served) -> None:
        trace = self.scenario.trace
        test = slice(trace.start_of(Phase.TEST), trace.start_of(Phase.LIVE))
        own = slice(test.start - self._first_row, test.stop - self._first_row)
        answers, cluster_holds = self._answers()[own], np.concatenate(self._cluster_holds)[own]
        modes = select_modes(
            self.scenario, self._stations.radio, test, answers, cluster_holds, served.source[own]
        )
        outcome.tables["modes"] = modes.table()
        outcome.record.metrics.update(modes.metrics(self._with_devices))

    def _left_to_stations(self, demand: Demand) -> Demand:
        return demand

    def _answers(self) -> Ints:
        """What the devices said to each request since the start."""
        return np.full(len(self.past) - self._first_row, Answer.ABSENT, np.int8)


class D2D(Comp):
    """The same stations, with devices beneath them that serve each other."""

    _with_devices = True

    def unmet_precondition(self, trace: Trace) -> str | None:
        return "devices need a log that tells its users apart" if len(trace.user_ids) < 2 else None

    def tune(self, scenario: Scenario, demands: Demands) -> dict[str, Any]:
        capacity = device_capacity(scenario)
        note = (
            f"every user's device stores {format_bytes(capacity)} on top of the caches, "
            "and what devices serve counts as an edge hit"
        )
        return {"device_cache_bytes": capacity, "network": note}

    def start(
        self, scenario: Scenario, choices: Choices, past: Trace, held: Contents | None = None
    ) -> None:
        super().start(scenario, choices, past, held)
        capacity = choices.get("device_cache_bytes", device_capacity(scenario))
        self._devices = Devices(scenario, self._device_settings(), capacity)
        self._said = array("b")

    def plan(self, demand: Demand) -> None:
        super().plan(demand)
        self._devices.rank_by(demand)

    def react(self, rows: slice) -> None:
        super().react(rows)
        self._said.extend(self._devices.serve(self.past, rows))

    def serve(self, changes: Changes, first_row: int) -> tuple[Served, Fills]:
        """Devices fill nothing: they keep only what their own user just received."""
        trace, network = self.scenario.trace, self.scenario.network
        by_device = np.pad(self._answers() >= Answer.D2D, (first_row, 0))
        # The stations see such a request as one for an item that does not exist. So it takes no
        # link's capacity, and does not hand them its item for free.
        cellular = replace(trace, item=np.where(by_device, len(network.size), trace.item))
        padded = replace(network, size=np.append(network.size, 0))
        served, fills = play(cellular, padded, changes, first_row)
        source = np.where(by_device[first_row:], trace.station[first_row:], served.source)
        return replace(served, source=source), fills

    def _answers(self) -> Ints:
        return np.array(self._said, np.int8)

    def _device_settings(self) -> D2DSettings:
        return self.scenario.settings.d2d


class CrossTier(D2D):
    """`d2d`, where the stations plan only for what the devices' caching tables leave to them."""

    def plan_next(
        self, scenario: Scenario, demand: Demand | None, held: Contents, choices: Choices
    ) -> Contents:
        """A run keeps nothing of the devices, so they are rebuilt under the last forecast."""
        assert demand is not None
        self.start(scenario, choices, scenario.trace, held)
        self._devices.rank_by(demand)
        self._devices.serve(scenario.trace, slice(int(scenario.trace.plan_rows[0]), None))
        self.begin_slot(demand)
        return self.contents()

    def _device_settings(self) -> D2DSettings:
        """Only clusters have caching tables to report."""
        return super()._device_settings().model_copy(update={"scheme": "clustered"})

    def _left_to_stations(self, demand: Demand) -> Demand:
        return self._devices.cellular(demand)
