"""Liu and Yang's placement, planned from the forecast before every slot.

The common metrics are those of the cells' drawn caches in the common network. The offloading
probability is that of a whole Poisson tier of helpers that draw from the same chances.
"""

from dataclasses import replace

import numpy as np

from cellcache.arrays import Floats, locate
from cellcache.datasets.trace import Phase, Trace
from cellcache.demand import Demand, Outlook
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.metrics.tables import Served
from cellcache.evaluation.replay.loop import PlannedStrategy
from cellcache.evaluation.replay.strategy import Choices, Scenario
from cellcache.placement.candidates import Candidates
from cellcache.placement.contents import Contents
from cellcache.placement.probabilistic.drawing import plan_tier
from cellcache.placement.probabilistic.problem import ClosedForm
from cellcache.placement.settings import RadioSettings


class Probabilistic(PlannedStrategy):
    """Notes for each request what the plan before it expected."""

    forecaster = "learned"

    def start(
        self, scenario: Scenario, choices: Choices, past: Trace, held: Contents | None = None
    ) -> None:
        super().start(scenario, choices, past, held)
        self._form = ClosedForm.of(scenario.settings.probabilistic)
        self._chances: list[Floats] = [np.empty(0)]
        self._predictions: list[Floats] = [np.empty(0)]

    def plan(self, demand: Demand) -> None:
        settings, network = self.scenario.settings, self.scenario.network
        demand, unlisted = _lasting(demand)
        candidates = Candidates.of(demand, self.contents(), network)
        requests = candidates.requests.sum(axis=0)
        popularity = requests / (requests.sum() + unlisted or 1)
        policy = settings.probabilistic.policy
        chance, holds = plan_tier(
            policy, self._form, popularity, candidates, network, settings.seed
        )
        self._items, self._chance = candidates.items, np.append(chance, 0)
        self._predicted = self._form.offloading(popularity, chance)
        self.hold(candidates.contents(holds))

    def react(self, rows: slice) -> None:
        tested = self.past.item[rows][self.past.phase[rows] == Phase.TEST]
        self._chances.append(self._chance[locate(self._items, tested)])
        self._predictions.append(np.full(len(tested), self._predicted))

    def report(self, outcome: Outcome, served: Served) -> None:
        """Eq. (4) by the forecasts, and with the test phase's requests as the popularity."""
        chance, predicted = np.concatenate(self._chances), np.concatenate(self._predictions)
        weight = np.ones(len(chance)) / max(len(chance), 1)
        outcome.record.metrics.update(
            offloading_probability=self._form.offloading(weight, chance),
            predicted_offloading_probability=float(weight @ predicted),
        )
        outcome.record.choices["network"] = _description(self.scenario.settings.probabilistic)


def _lasting(demand: Demand) -> tuple[Demand, float]:
    """Demand in a typical slot, and the requests that it expects for items not listed."""
    if not isinstance(demand, Outlook):
        return demand, 0.0
    return replace(demand, requests=demand.steady), float(demand.steady_unlisted.sum())


def _description(radio: RadioSettings) -> str:
    return (
        "The offloading probabilities are for a Poisson network with macro stations, helpers and "
        f"users in the ratio {radio.macro_density:g} : {radio.small_station_density:g} : "
        f"{radio.user_density:g} and an SINR threshold of {radio.sinr_threshold_db:g} dB. "
        "All other figures are for the common network."
    )
