"""Li et al.'s problem under the solver that beats their method, with every fill priced."""

from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.evaluation.replay.loop import PlannedStrategy
from cellcache.evaluation.replay.strategy import Choices, Scenario
from cellcache.evaluation.strategies.pricing import favouring, lasting
from cellcache.placement.candidates import Candidates
from cellcache.placement.contents import Contents
from cellcache.placement.hierarchical.problem import HierarchicalProblem
from cellcache.placement.hierarchical.solver import solve_quickly

_FEWEST_REQUESTS = 500
"""Between two solutions, each of which takes a good part of a second. Priced plans last longer."""


class Hierarchical(PlannedStrategy):
    forecaster = "learned"
    cells_first = True

    def start(
        self, scenario: Scenario, choices: Choices, past: Trace, held: Contents | None = None
    ) -> None:
        super().start(scenario, choices, past, held)
        self._due = 0

    def plan(self, demand: Demand) -> None:
        if len(self.past) < self._due:
            return
        held, network, price = (
            self.contents(),
            self.scenario.network,
            self.scenario.settings.fill.price,
        )
        demand, slots = lasting(demand, self.past, price)
        payback = int(slots * demand.requests.sum()) if price else 0
        self._due = len(self.past) + max(payback // 2, _FEWEST_REQUESTS)
        candidates = Candidates.of(favouring(held, demand, price / slots), held, network)
        problem = HierarchicalProblem.of_slot(candidates, network, demand.seconds)
        self.hold(candidates.contents(solve_quickly(problem, candidates.held).holds))
