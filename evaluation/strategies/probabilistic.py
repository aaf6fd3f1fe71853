"""Liu and Yang's placement, planned from the forecast before every slot.

The common figures are those of the cells' drawn caches in the common network. The offloading
probability is that of a whole Poisson tier of helpers that draw from the same chances.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from cellcache.datasets.trace import Phase
from cellcache.demand import Demand
from cellcache.evaluation.outcome import Outcome
from cellcache.evaluation.planned import strategy_of
from cellcache.evaluation.playback import score_contents
from cellcache.evaluation.strategy import Demands, Deployment, Setup, Strategy
from cellcache.models.outlook import Outlook, locate
from cellcache.placement.candidates import Candidates
from cellcache.placement.contents import Contents
from cellcache.placement.network import Network
from cellcache.placement.probabilistic.closed_form import ClosedForm
from cellcache.placement.probabilistic.settings import RadioSettings
from cellcache.placement.probabilistic.tier import plan_tier
from cellcache.placement.scheme import Scheme

_FORECASTER = "learned"


class _Planner:
    """Plans slot after slot, and notes for each request what the plan before it promised."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._form = ClosedForm.of(setup.settings.probabilistic)
        self._slots = pairwise(setup.trace.plan_rows.tolist())
        self._chance, self._predicted = np.zeros((2, len(setup.trace)))

    def plan(self, demand: Demand, held: Contents, network: Network) -> Contents:
        settings = self._setup.settings
        demand, unlisted = _lasting(demand)
        candidates = Candidates.of(demand, held, network)
        requests = candidates.requests.sum(axis=0)
        popularity = requests / (requests.sum() + unlisted or 1)
        chance, holds = plan_tier(
            settings.probabilistic.policy,
            self._form,
            popularity,
            candidates,
            network,
            settings.seed,
        )
        rows = slice(*next(self._slots, (0, 0)))
        self._predicted[rows] = self._form.offloading(popularity, chance)
        listed_at = locate(candidates.items, self._setup.trace.item[rows])
        self._chance[rows] = np.append(chance, 0)[listed_at]
        return candidates.contents(holds)

    def figures(self) -> dict[str, float]:
        """Eq. (4) by the forecasts, and with the test phase's requests as the popularity."""
        test = self._setup.trace.phase == Phase.TEST
        weight = np.ones(test.sum()) / max(test.sum(), 1)
        return {
            "offloading_probability": self._form.offloading(weight, self._chance[test]),
            "predicted_offloading_probability": float(weight @ self._predicted[test]),
        }


def _lasting(demand: Demand) -> tuple[Demand, float]:
    """Demand in a typical slot, and the requests that it expects for items not listed."""
    if not isinstance(demand, Outlook):
        return demand, 0.0
    return replace(demand, requests=demand.steady), float(demand.steady_unlisted.sum())


def _replay(setup: Setup, demands: Demands) -> Outcome:
    planner = _Planner(setup)
    outcome = strategy_of(Scheme(planner.plan, _FORECASTER)).replay(setup, demands)
    outcome.record.figures.update(planner.figures())
    outcome.record.choices["network"] = _description(setup.settings.probabilistic)
    return outcome


def _plan_next(
    setup: Setup, demand: Demand | None, held: Contents, _: Mapping[str, Any]
) -> Contents:
    assert demand is not None
    return _Planner(setup).plan(demand, held, setup.network)


def _description(radio: RadioSettings) -> str:
    return (
        "The offloading probabilities are for a Poisson network with macro stations, helpers and "
        f"users in the ratio {radio.macro_density:g} : {radio.small_station_density:g} : "
        f"{radio.user_density:g} and an SINR threshold of {radio.sinr_threshold_db:g} dB. "
        "All other figures are for the common network."
    )


STRATEGY = Strategy(_replay, _FORECASTER, Deployment(_plan_next, score_contents))
