"""The stations of a run, planned by Lin et al.'s delay model."""

import numpy as np

from cellcache.demand import Demand
from cellcache.evaluation.strategy import Setup
from cellcache.placement.candidates import Candidates
from cellcache.placement.comp.genetic import evolve
from cellcache.placement.comp.problem import Problem
from cellcache.placement.comp.radio import draw_radio
from cellcache.placement.comp.search import adjust, search
from cellcache.placement.contents import Contents
from cellcache.placement.fill import fill_by_score
from cellcache.placement.network import MACRO

_ROUNDS = 1
"""Each search goes on from what is held."""
_SEARCH_EVERY = 250
"""Requests. The plans in between are only adjusted, which is quicker and moves fewer items."""


class Stations:
    """Every cache on a station's route is its X2 neighbour. The macro station transmits alone."""

    def __init__(self, setup: Setup) -> None:
        network = self._network = setup.network
        self._settings, self._rows = setup.settings, setup.trace.plan_rows
        self.radio = draw_radio(
            network.stations, setup.settings.comp, setup.settings.seed, MACRO + 1
        )
        self._link_rate = np.zeros(network.link_rate.shape)
        for station, route in enumerate(network.routes()):
            sources = route[route >= 0]
            self._link_rate[sources, station] = network.link_rate[sources, station]

    def plan(self, demand: Demand, held: Contents, index: int) -> Contents:
        """For the slot that starts at `trace.plan_rows[index]`."""
        candidates = Candidates.of(demand, held, self._network)
        size, capacity = candidates.size, self._network.capacity.astype(np.float64)
        link = self._link_rate * max(demand.seconds, 1.0)
        problem = Problem(size, candidates.requests, capacity, link, self.radio)
        if self._settings.comp.solver == "genetic":
            holds = evolve(problem, self._settings.comp.genetic, self._settings.seed)
        elif index and self._rows[index] // _SEARCH_EVERY == self._rows[index - 1] // _SEARCH_EVERY:
            holds = adjust(problem, candidates.held)
        else:
            holds, _ = search(problem, candidates.held, _ROUNDS, self._settings.seed)
        # An item that nobody is expected to ask for stays while there is room.
        for row, before, room in zip(holds, candidates.held, capacity - holds @ size, strict=True):
            row[fill_by_score(np.zeros(len(size)), size, room, before & ~row)] = True
        return candidates.contents(holds)
