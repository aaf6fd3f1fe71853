"""The product's own strategy: the planner, tuned on the validation phase."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields, replace
from functools import cache
from typing import Any

import numpy as np

from cellcache.arrays import Floats
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.evaluation.replay.changes import Changes
from cellcache.evaluation.replay.loop import PlannedStrategy
from cellcache.evaluation.replay.network import catalog_bytes
from cellcache.evaluation.replay.strategy import Choices, Demands, Scenario
from cellcache.evaluation.replay.tuning import (
    Adjustment,
    Validation,
    as_outlook,
    hill_climb,
    scaled,
)
from cellcache.placement.contents import Contents
from cellcache.placement.planner.planner import Planner, Pricing
from cellcache.placement.planner.popularity import Tuning
from cellcache.units import is_share, resolve_bytes

_SPANS = ("memory", "burst_memory", "stay")
"""The fields of `Tuning` that count requests, and so shrink with a miniature."""


class Proactive(PlannedStrategy):
    forecaster: str | None = "learned"
    needs_tail = False

    def tune(self, scenario: Scenario, demands: Demands) -> dict[str, Any]:
        best, resolved = first_guess(demands(0), scenario), resolved_shares(scenario)
        if validation := Validation.of(scenario, demands):

            @cache
            def cost(tuning: Tuning) -> Floats:
                return validation.cost(self, asdict(tuning) | resolved)

            # The cost has several dips along these, so all values are tried.
            for names in _RELIANCES if scenario.network.has_limits else ():
                candidates = scaled((1, 1 / 4, 1 / 2, 2, 4, 8), *names)(best)
                best = min(candidates, key=lambda tuning: cost(tuning).sum())
            best = hill_climb(best, _ADJUSTMENTS, cost)
        return asdict(best) | resolved

    def start(
        self, scenario: Scenario, choices: Choices, past: Trace, held: Contents | None = None
    ) -> None:
        super().start(scenario, choices, past, held)
        tuned = _tuned(choices)
        tuned |= {name: tuned[name] * scenario.sampled_share for name in _SPANS}
        requests = np.array([past.station, past.item], np.int64)
        pricing = pricing_of(scenario, choices)
        self._planner = Planner(scenario.network, pricing, Tuning(**tuned), requests)
        if held is not None:
            self._planner.resume(held)

    def plan(self, demand: Demand) -> None:
        self._planner.plan(as_outlook(demand))

    def react(self, rows: slice) -> None:
        self._planner.follow(self.past.station[rows], self.past.item[rows])

    def contents(self) -> Contents:
        return self._planner.contents()

    def take_changes(self) -> Changes:
        return Changes.net_of(self._planner.take_journal())

    def plan_next(
        self, scenario: Scenario, demand: Demand | None, held: Contents, choices: Choices
    ) -> Contents:
        guess = first_guess(as_outlook(demand), scenario)
        tuning = replace(guess, **_tuned(choices))
        if tuning.caution is not None:
            # That stay counts on keeping items between plans. A deployed plan has only its fills.
            tuning = replace(tuning, stay=max(tuning.stay, guess.stay))
        return super().plan_next(scenario, demand, held, {**choices, **asdict(tuning)})


def resolved_shares(scenario: Scenario) -> dict[str, int]:
    """Stored among the choices, so that a budget stays the same when the catalogue grows."""
    is_needed = is_share(scenario.settings.fill.budget)
    return {"catalog_bytes": catalog_bytes(scenario.trace)} if is_needed else {}


def pricing_of(scenario: Scenario, choices: Choices) -> Pricing:
    fill, budget = scenario.settings.fill, math.inf
    if fill.budget is not None:
        whole = choices.get("catalog_bytes") or catalog_bytes(scenario.trace)
        budget = resolve_bytes(fill.budget, whole) * scenario.sampled_share
    return Pricing(scenario.settings.objective, fill.price, fill.cache_price, budget)


def first_guess(demand: Demand, scenario: Scenario) -> Tuning:
    """The dearer a fill, the further ahead the planner must look.

    Its memory is longer than the forecaster's, so that one request does not overturn a forecast.
    """
    outlook, price = as_outlook(demand), scenario.settings.fill.price
    stay = max(outlook.memory * min(price, 1) / 2, float(outlook.typical_requests.sum()) / 4)
    return Tuning(memory=outlook.memory * 4, burst_memory=outlook.memory / 32, stay=stay)


def _tuned(choices: Choices) -> dict[str, Any]:
    return {field.name: choices[field.name] for field in fields(Tuning) if field.name in choices}


def _longer_memory(base: Tuning) -> Iterator[Tuning]:
    """Steady favourites beside passing ones, in place of a forecast with one half-life."""
    for factor in (1, 4):
        memory, burst_memory = base.memory * factor, base.memory / 12
        yield replace(base, memory=memory, burst_memory=burst_memory, burst=0.2, trust=0.0)


_ADJUSTMENTS: Sequence[Adjustment[Tuning]] = (
    scaled((1 / 4, 1 / 16, 1 / 128), "stay"),
    scaled((4, 16, 128), "stay"),
    lambda base: (replace(base, caution=caution) for caution in (0.1, 0.25, 0.5, None)),
    lambda base: (replace(base, trust=trust) for trust in (0.5, 0.0)),
    _longer_memory,
    scaled((1 / 4, 1 / 16), "memory"),
    scaled([4], "memory"),
    lambda base: (replace(base, burst=base.burst + more) for more in (0.05, 0.15, 0.4)),
    lambda base: (
        replace(base, burst=max(base.burst, least), locality=1.0) for least in (0.1, 0.3)
    ),
    scaled([1 / 3], "stay"),
    scaled([3], "stay"),
)
_RELIANCES = (("macro_reliance", "cell_reliance"), ("macro_reliance",), ("cell_reliance",))
