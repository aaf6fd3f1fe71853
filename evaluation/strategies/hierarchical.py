"""Li et al.'s problem under the solver that beats their method, with every fill priced."""

from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.evaluation.replay.loop import PlannedStrategy
from cellcache.evaluation.replay.strategy import Choices, Scenario
from cellcache.evaluation.strategies.pricing import favouring, lasting
from cellcache.placement.candidates import Candidates
from cellcache.placement.contents import Contents
from cellcache.placement.hierarchical.problem import HierarchicalProblem
from cellcache.placement.hierarchical.solver import replan, solve_quickly

_FEWEST_REQUESTS = 500
"""Between two searches, each of which takes a good part of a second."""
_MARGIN = 2
"""Between searches, a fill must repay its price so many times, since a plan for every slot also
follows the forecast's errors. On the validation phases of three film logs, 1 to 2 did alike. On a
web log, 1 to 1.5 took 4 to 5% more origin bytes."""


class Hierarchical(PlannedStrategy):
    """Before every slot it takes a new placement if that repays its fills, and else stays.

    The new one is the greedy's, or now and then that of the whole search.
    """

    forecaster = "learned"
    cells_first = True

    def start(
        self, scenario: Scenario, choices: Choices, past: Trace, held: Contents | None = None
    ) -> None:
        super().start(scenario, choices, past, held)
        self._search_due = 0

    def plan(self, demand: Demand) -> None:
        held = self.contents()
        network = self.scenario.network
        price = self.scenario.settings.fill.price
        demand, slots = lasting(demand, self.past, price)
        is_search = len(self.past) >= self._search_due
        margin = 1 if is_search else _MARGIN
        candidates = Candidates.of(favouring(held, demand, margin * price / slots), held, network)
        problem = HierarchicalProblem.of_slot(candidates, network, demand.seconds)
        if is_search:
            holds = solve_quickly(problem, candidates.held).holds
            payback = int(slots * demand.requests.sum()) if price else 0
            self._search_due = len(self.past) + max(payback // 2, _FEWEST_REQUESTS)
        else:
            holds = replan(problem, candidates.held)
        self.hold(candidates.contents(holds))
